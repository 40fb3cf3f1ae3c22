package bench

import (
	"encoding/csv"
	"encoding/json"
	"encoding/xml"
	"io"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"nearhead/device"
)

const hostileName = "=<script>alert(1)</script> & \x1b[2J\n\xff1.2345"

func sampleReport(t *testing.T) Report {
	heads := []Head{{Name: hostileName, Times: []time.Duration{0, time.Second}, Positions: []float64{0.1, 0.9}}}
	entry := func(name string, service time.Duration, baseline bool) Entry {
		return Entry{Target: name, Kind: "emulated", Baseline: baseline, Heads: heads, Result: mustMeasure(t, fixed(service), Load{Requests: 200})}
	}
	return Report{Workload: hostileName, Warnings: []string{hostileName}, Results: []Entry{
		entry(hostileName, 8*time.Millisecond, false), entry("md far", 10*time.Millisecond, true), entry("md near", 20*time.Millisecond, true),
	}}
}

func printed(t *testing.T, write func(io.Writer) error) string {
	t.Helper()
	var b strings.Builder
	if err := write(&b); err != nil {
		t.Fatal(err)
	}
	return b.String()
}

func TestTableComparesWithTheBestBaseline(t *testing.T) {
	r := sampleReport(t)
	for _, r.OpenLoop = range []bool{false, true} {
		text := printed(t, r.WriteTable)
		if !regexp.MustCompile(`emulated +125 ±\d.* 8\.00 ±0\.00 .*8\.00 ±\? +1\.25×\n.*1\.00×\n.*0\.50×\n`).MatchString(text) || strings.Contains(text, "\x1b") {
			t.Errorf("got\n%s", text)
		}
	}
}

func TestCSVKeepsNamesAsText(t *testing.T) {
	rows, err := csv.NewReader(strings.NewReader(printed(t, sampleReport(t).WriteCSV))).ReadAll()
	if err != nil || len(rows) != 4 {
		t.Fatal(rows, err)
	}
	cell := func(row int, column string) string { return rows[row][slices.Index(rows[0], column)] }
	if !strings.HasPrefix(cell(1, "target"), "'=") || cell(1, "iops") != "125" || cell(2, "mean_ns_high") != "10000000" || cell(2, "p999_ns_low") != "" {
		t.Errorf("got %q", rows)
	}
}

func TestJSONHasASoleResultAtTheTop(t *testing.T) {
	r := sampleReport(t)
	for n, want := range map[int]float64{1: 125, 3: 0} {
		r := Report{Results: r.Results[:n]}
		var got struct {
			IOPS    float64
			Results []struct{ IOPS float64 }
		}
		text, err := json.Marshal(r)
		if err != nil || json.Unmarshal(text, &got) != nil || got.IOPS != want || len(got.Results) != n || got.Results[0].IOPS != 125 {
			t.Errorf("got %s, %v", text, err)
		}
	}
}

func TestHTMLStandsAlone(t *testing.T) {
	oneRequest := Entry{Target: "f", Kind: "file", Result: mustMeasure(t, fixed(0), Load{Requests: 1}), Heads: []Head{{"h", []time.Duration{0}, []float64{0}}}}
	for _, c := range []struct {
		report Report
		charts int
		kind   string
	}{
		{sampleReport(t), 4, "emulated"},
		{Report{Results: []Entry{oneRequest}}, 2, "file"},
		{Report{Probe: &Probe{hostileName, "device", device.DefaultProfile(1 << 30)}}, 2, "device"},
	} {
		page := printed(t, c.report.WriteHTML)
		if found := regexp.MustCompile(`<script|<link|src=|href=|url\(|NaN`).FindString(page); found != "" {
			t.Errorf("the page has %s", found)
		}
		charts := regexp.MustCompile(`(?s)<svg.*?</svg>`).FindAllString(page, -1)
		if len(charts) != c.charts {
			t.Errorf("got %d charts, want %d", len(charts), c.charts)
		}
		for _, svg := range charts {
			if err := xml.Unmarshal([]byte(svg), new(struct{})); err != nil || !strings.Contains(svg, "("+c.kind+")") {
				t.Errorf("a chart is unlabelled or malformed: %v", err)
			}
		}
	}
}
