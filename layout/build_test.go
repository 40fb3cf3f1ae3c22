package layout

import (
	"fmt"
	"math/rand/v2"
	"reflect"
	"slices"
	"strings"
	"testing"
)

const testExtent = 16 << 10

func disksOf(slots ...Slot) []Disk {
	disks := make([]Disk, len(slots))
	for i, n := range slots {
		disks[i] = Disk{Slots: n, Drive: i}
	}
	return disks
}

func equalDisks(n int, slots Slot) []Disk { return disksOf(slices.Repeat([]Slot{slots}, n)...) }

func mustBuild(t testing.TB, s Spec) *Table {
	t.Helper()
	if s.ExtentSize == 0 {
		s.ExtentSize = testExtent
	}
	table, err := Build(s)
	if err == nil {
		err = table.Validate(s.Disks)
	}
	if err != nil {
		t.Fatalf("%+v: %v", s, err)
	}
	return table
}

// oddDisks draws disks with unequal sizes, holes, shared drives and actuators.
func oddDisks(rng *rand.Rand) []Disk {
	disks := equalDisks(1+rng.IntN(8), Slot(4+rng.IntN(40)))
	for i := range disks {
		switch d := &disks[i]; rng.IntN(12) {
		case 0:
			d.Slots = 0
		case 1, 2:
			d.Slots = Slot(1 + rng.IntN(90))
		case 3:
			d.Drive = rng.IntN(len(disks))
		case 4:
			d.Splits = []Slot{Slot(rng.IntN(int(d.Slots) + 2))}
		}
	}
	return disks
}

func randomSpec(rng *rand.Rand, disks []Disk) Spec {
	return Spec{
		Kind: Kinds()[rng.IntN(len(Kinds()))], Copies: 1 + rng.IntN(3), Replicas: 1 + rng.IntN(3), Generic: rng.IntN(4) == 0,
		Size: MaxSize, ExtentSize: testExtent, ChunkSize: BlockSize, Disks: disks, Seed: rng.Uint64(),
	}
}

func TestBuildWorksWheneverThereAreDrivesEnough(t *testing.T) {
	for seed := range uint64(4000) {
		rng := rand.New(rand.NewPCG(seed, 1))
		s := randomSpec(rng, oddDisks(rng))
		if _, drives := columnsOf(s.Disks, s.Replicas); drives < s.Copies {
			if _, err := Build(s); err == nil {
				t.Fatalf("seed %d: built %d copies on %d drives", seed, s.Copies, drives)
			}
			continue
		}
		most := mustBuild(t, s).Size
		for _, s.Size = range []int64{0, most, 1 + rng.Int64N(most)} {
			table := mustBuild(t, s)
			if table.Size < s.Size || s.Size > 0 && table.Size >= s.Size+BlockSize {
				t.Fatalf("seed %d: asked for %d bytes, got %d", seed, s.Size, table.Size)
			}
			for e, places := range table.Extents {
				if len(places) != s.Copies || int(places[0].Replicas) != s.Replicas {
					t.Fatalf("seed %d: extent %d is at %v", seed, e, places)
				}
			}
			if !reflect.DeepEqual(table, mustBuild(t, s)) {
				t.Fatalf("seed %d: two builds differ", seed)
			}
		}
	}
}

func TestEveryBlockHasItsOwnAddresses(t *testing.T) {
	for _, kind := range Kinds() {
		disks := equalDisks(5, 12)
		for i := range disks {
			disks[i].TurnBytes = []int64{72 << 10, 20 << 10}
		}
		table := mustBuild(t, Spec{Kind: kind, Copies: 2, Replicas: 3, Size: MaxSize, ExtentSize: 56 << 10, ChunkSize: 8 << 10, Disks: disks})
		seen := map[[2]int64]bool{}
		for off := int64(0); off < table.Size; off += BlockSize {
			e, within, _ := table.Locate(off)
			for _, p := range table.Extents[e] {
				for r := range int(p.Replicas) {
					at, _ := table.Address(p, r, within)
					key := [2]int64{int64(p.Disk), at}
					if slot := Slot(at / table.ExtentSize); seen[key] || slot < p.Slot || slot >= p.End() {
						t.Fatalf("%s: offset %d maps to %v, which is taken or outside %v", kind, off, key, p)
					}
					seen[key] = true
				}
			}
		}
	}
}

func TestStripesUseEveryHeadEquallyAndInOrder(t *testing.T) {
	for _, kind := range Kinds() {
		for n := 1; n <= 9; n++ {
			for copies := 1; copies <= min(n, 4); copies++ {
				for heads := 1; heads <= 2; heads++ {
					disks := equalDisks(n, 200)
					for i := range disks {
						disks[i].Splits = []Slot{100}[:heads-1]
					}
					checkStripes(t, Spec{Kind: kind, Copies: copies, Replicas: 2, Size: int64(10*n*heads) * testExtent, Disks: disks}, heads)
				}
			}
		}
	}
}

func checkStripes(t *testing.T, s Spec, heads int) {
	table := mustBuild(t, s)
	name := fmt.Sprintf("%s, %d disks of %d heads, %d copies", s.Kind, len(s.Disks), heads, s.Copies)
	load, last := map[int]int{}, map[int]Place{}
	for e, places := range table.Extents {
		for k, p := range places {
			head := int(p.Disk)*heads + int(p.Slot)/100
			if load[head]++; load[head] > 10*s.Copies || int(p.Slot)%100 >= 20*s.Copies {
				t.Fatalf("%s: %v is beyond an equal share", name, p)
			}
			// Groups that split a drive cannot keep to the pattern.
			if k > 0 || s.Kind == Random || s.Kind == GroupRotate && heads > 1 && len(s.Disks)%s.Copies != 0 {
				continue
			}
			if before, ok := last[head]; ok != (e >= table.Width) || ok && before.End() != p.Slot {
				t.Fatalf("%s: primary %v of extent %d does not follow %v", name, p, e, before)
			}
			last[head] = p
		}
	}
}

// matrix prints a table as the paper does, with extents numbered down the columns.
func matrix(table *Table, disks []Disk) string {
	at := map[[2]int]int{}
	for e, places := range table.Extents {
		for _, p := range places {
			at[[2]int{int(p.Disk), int(p.Slot)}] = e
		}
	}
	return renumber(len(disks), int(disks[0].Slots), func(disk, row int) int { return at[[2]int{disk, row}] })
}

func renumber(n, h int, entry func(disk, row int) int) string {
	names, rows := map[int]int{}, make([]string, h)
	for disk := range n {
		for row := range h {
			if _, ok := names[entry(disk, row)]; !ok {
				names[entry(disk, row)] = len(names)
			}
			rows[row] += fmt.Sprint(names[entry(disk, row)])
		}
	}
	return strings.Join(rows, " ")
}

func TestMatricesOfBachmatAndLam(t *testing.T) {
	for _, c := range []struct {
		kind   Kind
		copies int
		want   string
	}{
		{Mirror, 2, "00 11 22"},
		{Mirror, 3, "000 111 222 333"},
		{Interleaved, 2, "02468 13579 80246 79135"},
		{GroupRotate, 2, "036036 147714 258582"},
		{Chained, 2, "0246 1357 2460 3571"},
		{Chained, 2, "03 14 25 30 41 52"},
	} {
		rows := strings.Fields(c.want)
		disks := equalDisks(len(rows[0]), Slot(len(rows)))
		want := renumber(len(disks), len(rows), func(disk, row int) int { return int(rows[row][disk]) })
		if got := matrix(mustBuild(t, Spec{Kind: c.kind, Copies: c.copies, Size: MaxSize, Disks: disks}), disks); got != want {
			t.Errorf("%s is %s, want %s", c.kind, got, want)
		}
	}
}

func TestGenericBandsStartAnywhere(t *testing.T) {
	table := mustBuild(t, Spec{Kind: Semistructured, Generic: true, Copies: 2, Size: MaxSize, Disks: equalDisks(10, 30)})
	starts := map[Slot]bool{}
	for e, places := range table.Extents {
		first := table.Extents[e%10][0]
		starts[first.Slot] = true
		if p := places[0]; p.Disk != first.Disk || p.Slot != first.Slot+Slot(e/10) {
			t.Fatalf("primary %v of extent %d is outside the band from %v", p, e, first)
		}
	}
	if len(table.Extents) != 150 || len(starts) < 4 {
		t.Errorf("%d extents in bands from %v", len(table.Extents), starts)
	}
}

func TestSemistructuredSharesEquallyWithAllDisks(t *testing.T) {
	table := mustBuild(t, Spec{Kind: Semistructured, Copies: 2, Size: MaxSize, Disks: equalDisks(7, 36), Seed: 3})
	shared := map[[2]DiskID]int{}
	for _, p := range table.Extents {
		shared[[2]DiskID{p[0].Disk, p[1].Disk}]++
		if p[1].Slot != p[0].Slot+18 {
			t.Fatalf("%v are not half the stroke apart", p)
		}
	}
	for pair, n := range shared {
		if n != 3 {
			t.Errorf("disks %v share %d extents, want 3", pair, n)
		}
	}
}

func TestSizes(t *testing.T) {
	for _, kind := range Kinds() {
		for _, c := range []struct {
			disks      []Disk
			size, want int64
		}{
			{disksOf(60, 60, 120), MaxSize, 120},
			{disksOf(30, 30, 300), MaxSize, 60},
			{disksOf(40, 0, 80, 120, 160), MaxSize, 200},
			{disksOf(40, 0, 80, 120, 160), 0, 40},
			{disksOf(101, 101), 0, 100},
		} {
			if got := mustBuild(t, Spec{Kind: kind, Copies: 2, Size: c.size, Disks: c.disks}).Size / testExtent; got != c.want {
				t.Errorf("%s on %v holds %d extents, want %d", kind, c.disks, got, c.want)
			}
		}
	}
}

func TestBuildSaysWhatIsWrong(t *testing.T) {
	for want, change := range map[string]func(*Spec){
		"choose one of sr,":   func(s *Spec) { s.Kind = "raid5" },
		"at least 1":          func(s *Spec) { s.Copies = 0 },
		"at most 2":           func(s *Spec) { s.Copies = 3 },
		"only 1 can be used":  func(s *Spec) { s.Disks[1].Drive = 0 },
		"1 to 16":             func(s *Spec) { s.Replicas = 17 },
		"no disk has room":    func(s *Spec) { s.Replicas = 13 },
		"at most 192 KiB":     func(s *Spec) { s.Size = 1<<63 - 1 },
		"negative":            func(s *Spec) { s.Size = -2 },
		"extent size 0":       func(s *Spec) { s.ExtentSize = 0 },
		"chunk size 12288":    func(s *Spec) { s.ChunkSize = 12 << 10 },
		"257 disks are too m": func(s *Spec) { s.Disks = equalDisks(257, 4) },
	} {
		s := Spec{Kind: Mirror, Copies: 2, ExtentSize: testExtent, Disks: equalDisks(2, 12)}
		change(&s)
		if _, err := Build(s); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %q", err, want)
		}
	}
}

func BenchmarkBuild24Disks(b *testing.B) {
	s := Spec{Kind: Semistructured, Copies: 2, Size: MaxSize, ExtentSize: 4 << 30, Disks: equalDisks(24, 5588)}
	for b.Loop() {
		mustBuild(b, s)
	}
}
