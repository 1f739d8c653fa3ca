package task

import (
	"time"

	"github.com/cenkalti/backoff/v5"
)

// Backoff returns pauses that double from first to last. Set its RandomizationFactor where many
// nodes would otherwise try again at one moment. It is not safe for concurrent use.
func Backoff(first, last time.Duration) *backoff.ExponentialBackOff {
	return &backoff.ExponentialBackOff{InitialInterval: first, MaxInterval: last, Multiplier: 2}
}
