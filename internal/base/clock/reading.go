package clock

import "time"

// A Reading is another machine's time at one moment of the monotonic clock. Time runs on from
// there, so that nothing that sets this machine's clock moves it.
type Reading struct {
	time  time.Time
	taken time.Time
}

// Read notes that it is t there now.
func Read(t time.Time) *Reading { return &Reading{t.Round(0), time.Now()} }

// Now returns the time there.
func (r *Reading) Now() time.Time { return r.time.Add(time.Since(r.taken)) }
