// Package metrics holds every Prometheus metric, in the default registry, which
// is the one that Kubo serves. With several members in a process, each is their sum.
package metrics

import (
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/promauto"
)

const prefix = "skipstone_"

func counter(name, help string) prometheus.Counter {
	return promauto.NewCounter(prometheus.CounterOpts{Name: prefix + name, Help: help})
}

func counters(name, help string, labels ...string) *prometheus.CounterVec {
	return promauto.NewCounterVec(prometheus.CounterOpts{Name: prefix + name, Help: help}, labels)
}

func gauge(name, help string) prometheus.Gauge {
	return promauto.NewGauge(prometheus.GaugeOpts{Name: prefix + name, Help: help})
}

func seconds(name, help, label string) *prometheus.HistogramVec {
	buckets := prometheus.ExponentialBuckets(0.0005, 3, 11)
	return promauto.NewHistogramVec(prometheus.HistogramOpts{Name: prefix + name, Help: help, Buckets: buckets}, []string{label})
}

// The metrics. Each one's help text says what it is.
var (
	Neighbours      = gauge("overlay_neighbours", "Members in the routing table.")
	MessagesDropped = counters("overlay_messages_dropped_total", "Overlay messages dropped, by reason.", "reason")
	Requests        = seconds("overlay_request_seconds", "Time of own lookups, queries and sends, by how they ended.", "ending")

	Records        = gauge("records_held", "Records held as an owner.")
	RecordBytes    = gauge("records_held_bytes", "Their size.")
	RecordsRefused = counters("records_refused_total", "Records refused, by reason.", "reason")
	Announced      = counters("announced_blocks_total", "Attempts to announce a queued block, by outcome.", "outcome")

	CircuitBuilds   = seconds("circuit_build_seconds", "Time of attempts to build a circuit, by outcome.", "outcome")
	CircuitSteps    = seconds("circuit_step_seconds", "Time of the steps of extending a circuit, at whichever member takes them.", "step")
	CircuitsRelayed = gauge("circuits_relayed", "Others' circuits through this member.")
	Onions          = counters("onions_total", "Onions received, by outcome.", "outcome")
	Introductions   = counters("introductions_total", "Requests received by own hidden services, by outcome.", "outcome")

	AuthorityRequests = counters("authority_requests_total", "Requests to the authority, by kind and refusal.", "kind", "refusal")
	NCertsIssued      = counter("authority_ncerts_issued_total", "nCerts signed.")
)

// CircuitStep times a step of extending a circuit, until done is called.
func CircuitStep(step string) (done func()) {
	began := time.Now()
	return func() { CircuitSteps.WithLabelValues(step).Observe(time.Since(began).Seconds()) }
}
