package main

import (
	"fmt"
	"io"
	"runtime"
	"runtime/debug"

	"github.com/spf13/cobra"
)

// release is set by packaging, with -ldflags "-X main.release=1.2.3".
var release string

type versionInfo struct {
	Version string `json:"version"`
	Commit  string `json:"commit,omitempty"`
	Go      string `json:"go"`
}

func version() versionInfo {
	v := versionInfo{Version: release, Go: runtime.Version()}
	if build, ok := debug.ReadBuildInfo(); ok {
		if v.Version == "" && build.Main.Version != "(devel)" {
			v.Version = build.Main.Version
		}
		for _, s := range build.Settings {
			if s.Key == "vcs.revision" {
				v.Commit = s.Value
			}
		}
	}
	if v.Version == "" {
		v.Version = "devel"
	}
	return v
}

func newVersionCommand() *cobra.Command {
	cmd := &cobra.Command{
		Use:   "version",
		Short: "Print the version",
		Args:  cobra.NoArgs,
		RunE: func(cmd *cobra.Command, _ []string) error {
			v := version()
			return printResult(cmd, v, func(w io.Writer) {
				if v.Commit == "" {
					fmt.Fprintf(w, "nearhead %s (%s)\n", v.Version, v.Go)
					return
				}
				fmt.Fprintf(w, "nearhead %s (commit %.12s, %s)\n", v.Version, v.Commit, v.Go)
			})
		},
	}
	addJSONFlag(cmd)
	return cmd
}
