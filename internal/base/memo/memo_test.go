package memo

import (
	"testing"
	"testing/synctest"
	"time"
)

func TestOnlyWhatIsInUseStays(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := New[int](100)
		for i := range 20 {
			c.Add(Digest{byte(i)}, &i)
			c.Get(Digest{0})
			time.Sleep(idle / 2)
		}
		if first, ok := c.Get(Digest{0}); !ok || *first != 0 || c.entries.Len() != 4 {
			t.Errorf("%d are kept; the one in use: %v", c.entries.Len(), ok)
		}
	})
}
