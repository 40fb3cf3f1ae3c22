package study_test

import (
	"encoding/json"
	"encoding/xml"
	"fmt"
	"math"
	"os"
	"strings"
	"testing"

	"nearhead/bench/study"
	"nearhead/device"
	"nearhead/layout"
)

// result is a report as a user of its JSON sees it.
type result struct {
	MeanSeek *float64 `json:"mean_seek"`
	Tables   []struct {
		Name string
		Rows []row
	}
}

type row map[string]any

// at is a number of the row, or NaN for a blank.
func (r row) at(column string) float64 {
	if v, ok := r[column].(float64); ok {
		return v
	}
	return math.NaN()
}

// run carries out a study, and checks that it has charts and that they are well formed.
func run(t *testing.T, name string, o study.Options) (r result) {
	t.Helper()
	o.Seed = 1
	report, err := study.Run(name, o)
	if err != nil {
		t.Fatal(err)
	}
	text, err := json.Marshal(report)
	if err == nil {
		err = json.Unmarshal(text, &r)
	}
	if err != nil {
		t.Fatal(err)
	}
	paths, err := report.SaveCharts(t.TempDir())
	if err != nil || len(paths) == 0 {
		t.Fatalf("charts: %v, %v", paths, err)
	}
	for _, path := range paths {
		svg, err := os.ReadFile(path)
		if err == nil {
			err = xml.Unmarshal(svg, new(struct{}))
		}
		if err != nil || strings.Contains(string(svg), "NaN") {
			t.Errorf("%s is not a sound chart: %v", path, err)
		}
	}
	return r
}

// rows finds the rows of a table that meet conditions such as "disks=4". There must be some.
func (r result) rows(t *testing.T, name string, conditions ...string) (found []row) {
	t.Helper()
	for _, table := range r.Tables {
		for _, row := range table.Rows {
			match := table.Name == name
			for _, c := range conditions {
				column, want, _ := strings.Cut(c, "=")
				match = match && fmt.Sprint(row[column]) == want
			}
			if match {
				found = append(found, row)
			}
		}
	}
	if len(found) == 0 {
		t.Fatalf("table %s has no row with %v", name, conditions)
	}
	return found
}

// near checks that a number of the row is within 2% of want.
func (r row) near(t *testing.T, column string, want float64) {
	t.Helper()
	r.between(t, column, want*0.98, want*1.02)
}

func (r row) between(t *testing.T, column string, low, high float64) {
	t.Helper()
	if got := r.at(column); !(low <= got && got <= high) {
		t.Errorf("%s is %.4f, want %.4f to %.4f, in %v", column, got, low, high, r)
	}
}

func TestBadOptionsNameTheCure(t *testing.T) {
	flash := device.DefaultProfile(1 << 30)
	flash.Seek = []device.SeekPoint{{Distance: 1, Ms: 0}}
	for _, c := range []struct {
		name    string
		options study.Options
		want    string
	}{
		{"bond", study.Options{}, "choose one of bound, shape"},
		{"bound", study.Options{Disks: 4}, "which are for seek"},
		{"seek", study.Options{Profile: &flash}, "leave out the profile"},
		{"shape", study.Options{Profile: &flash}, "hard disk's profile"},
		{"shape", study.Options{Profile: &device.Profile{}}, "size_bytes"},
		{"seek", study.Options{Layout: "raid5"}, "choose one of"},
		{"seek", study.Options{Zones: 1}, "ask for 2 to"},
		{"seek", study.Options{Zones: math.MaxInt}, "ask for 2 to"},
		{"seek", study.Options{Disks: 257}, "ask for 1 to 256"},
		{"seek", study.Options{Disks: 2, Copies: 3}, "ask for 1 to 2"},
		{"seek", study.Options{Disks: 256, Zones: 5000}, "at most 4096 zones"},
		{"seek", study.Options{Layout: layout.Chained, Disks: 3, Zones: 5}, "a multiple of 2"},
	} {
		if _, err := study.Run(c.name, c.options); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("%s %+v: got %v, want %q", c.name, c.options, err, c.want)
		}
	}
}

func TestTheSeedDecidesTheReport(t *testing.T) {
	tables := func(seed uint64) string {
		report, err := study.Run("seek", study.Options{Layout: layout.Random, Disks: 4, Seed: seed})
		if err != nil {
			t.Fatal(err)
		}
		return report.String()
	}
	if first := tables(1); first != tables(1) || first == tables(2) {
		t.Error("want the same report from the same seed, and another from another")
	}
}
