package sheet

import (
	"encoding/json"
	"math"
	"strconv"
	"testing"
)

func example() *Sheet {
	s := &Sheet{Study: "x", Seed: 7}
	t := s.NewTable("t", "Title", "layout", "mean_ms")
	t.Add(Text("group-rotate"), Float(1.23456, 2))
	t.Add(Text("sr"), Float(math.NaN(), 2))
	return s
}

func TestTextIsAligned(t *testing.T) {
	want := `Title

  layout        mean ms
  group-rotate     1.23
  sr                  -
`
	if got := example().String(); got != want {
		t.Errorf("got\n%s\nwant\n%s", got, want)
	}
}

func TestJSONKeepsEveryDigitAndHasNullForBlanks(t *testing.T) {
	want := `{"study":"x","seed":7,"tables":[{"name":"t","title":"Title","rows":` +
		`[{"layout":"group-rotate","mean_ms":1.23456},{"layout":"sr","mean_ms":null}]}]}`
	if got, err := json.Marshal(example()); err != nil || string(got) != want {
		t.Errorf("got %s, %v", got, err)
	}
}

func TestTicksCoverTheRangeAndSayTheirValues(t *testing.T) {
	for _, r := range [][2]float64{{1.058, 1.166}, {0, 40}, {0.147, 0.204}, {1, 5}, {3, 3}, {0, 0.8}, {7.2, 19.6}} {
		ticks := linearTicks(r[0], r[1])
		if n := len(ticks); n < 4 || n > 11 || ticks[0].Value > r[0] || ticks[n-1].Value < r[1] {
			t.Errorf("%v has ticks %v", r, ticks)
		}
		for _, tick := range ticks {
			if v, _ := strconv.ParseFloat(tick.Label, 64); math.Abs(v-tick.Value) > 1e-9 {
				t.Errorf("%v is labelled %s", tick.Value, tick.Label)
			}
		}
	}
}
