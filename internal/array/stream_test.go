package array

import (
	"testing"
	"time"
)

func TestASequentialWriterFindsItsMarksSet(t *testing.T) {
	withArray(t, 2, mirror, func(r *rig) {
		r.v.Sleep(time.Minute)
		s := r.sheets[0]
		stripes, clean := int(r.Size()/s.StripeSize()), 0
		for i := range stripes {
			if !s.extents[i*s.Width].Dirty {
				clean++
			}
			r.write(i*int(s.StripeSize()), int(s.StripeSize()))
		}
		r.check(stripes > 8 && clean == 2, "%d of %d stripes were clean when the writer reached them", clean, stripes)
	})
}
