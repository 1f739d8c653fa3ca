package member

import (
	"errors"
	"time"

	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
)

// expiryReminder is how often the log says again that a certificate is running out, or has.
const expiryReminder = 24 * time.Hour

// An ExpiryWatch tells the node's operator of a certificate that is not being renewed. It logs
// errors, since a daemon prints nothing less by default.
type ExpiryWatch struct {
	logged  time.Time // zero while all is well
	expired bool      // when it last logged
}

// Observe takes the node's certificate after a check-in, and why that failed, if it did.
func (w *ExpiryWatch) Observe(c *cert.Certificate, now time.Time, failure error) {
	if errors.Is(failure, core.ErrLeft) {
		metrics.CertificateExpiry.Set(0)
		metrics.CertificateRenewal.Set(0)
		return
	}
	metrics.CertificateExpiry.Set(float64(c.Expires.Unix()))
	metrics.CertificateRenewal.Set(float64(c.RenewalDue().Unix()))

	// A restart of the authority that falls on the time of renewal is no news.
	overdue := c.RenewalDue().Add(min(time.Hour, c.Expires.Sub(c.RenewalDue())/4))
	if failure == nil || now.Before(overdue) {
		*w = ExpiryWatch{}
		return
	}
	expired := c.Expired(now)
	if expired == w.expired && now.Sub(w.logged) < expiryReminder {
		return
	}
	w.logged, w.expired = now, expired
	at := c.Expires.UTC().Format(time.RFC3339)
	if expired {
		log.Errorw("this node's certificate has expired, so it cannot use the network until the authority renews it",
			"expired", at, "err", failure)
		return
	}
	log.Errorw("the authority has not renewed this node's certificate, and the node stops working when that expires",
		"expires", at, "left", c.Expires.Sub(now).Round(time.Second).String(), "err", failure)
}
