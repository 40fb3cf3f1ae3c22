package device

import (
	"errors"
	"os"
	"path/filepath"
	"syscall"
	"testing"
)

func TestBlockingCallsTransferAndFail(t *testing.T) {
	f, err := os.Create(filepath.Join(t.TempDir(), "image"))
	if err != nil {
		t.Fatal(err)
	}
	defer f.Close()
	const far = 5 << 30
	fd, got := int(f.Fd()), make([]byte, 8)
	if n, err := blockingPwrite(fd, []byte("platter"), far); n != 7 || err != nil {
		t.Fatal(n, err)
	}
	if n, err := blockingPread(fd, got, far+1); err != nil || string(got[:n]) != "latter" {
		t.Errorf("read %q: %v", got, err)
	}
	if _, err := blockingPread(-1, got, 0); !errors.Is(err, syscall.EBADF) {
		t.Errorf("a bad descriptor: %v", err)
	}
}
