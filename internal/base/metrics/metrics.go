// Package metrics holds every Prometheus metric, in the default registry, which
// is the one that Kubo serves. With several members in a process, each is their sum,
// and a time is the one that was last set.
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

// counters starts the given values at zero, since an alert misses a series' first rise otherwise.
func counters(name, help, label string, values ...string) *prometheus.CounterVec {
	vec := promauto.NewCounterVec(prometheus.CounterOpts{Name: prefix + name, Help: help}, []string{label})
	for _, value := range values {
		vec.WithLabelValues(value)
	}
	return vec
}

func gauge(name, help string) prometheus.Gauge {
	return promauto.NewGauge(prometheus.GaugeOpts{Name: prefix + name, Help: help})
}

func seconds(name, help, label string, values ...string) *prometheus.HistogramVec {
	buckets := prometheus.ExponentialBuckets(0.0005, 3, 11)
	vec := promauto.NewHistogramVec(prometheus.HistogramOpts{Name: prefix + name, Help: help, Buckets: buckets}, []string{label})
	for _, value := range values {
		vec.WithLabelValues(value)
	}
	return vec
}

// The metrics. Each one's help text says what it is.
var (
	Neighbours      = gauge("overlay_neighbours", "Members in the routing table.")
	MessagesDropped = counters("overlay_messages_dropped_total", "Overlay messages dropped, by reason.", "reason", "signature", "protocol", "expired", "limit", "slow receiver")
	Requests        = seconds("overlay_request_seconds", "Time of own lookups, queries and sends, by how they ended.", "ending", "complete", "partial", "unanswered")

	CertificateExpiry  = gauge("certificate_expiry_timestamp_seconds", "When this node's certificate expires, in Unix time. Zero without one.")
	CertificateRenewal = gauge("certificate_renewal_timestamp_seconds", "When it is due to be renewed, in Unix time. Zero without one.")

	StreamsRefused = counter("private_streams_refused_total", "Streams refused, either way, because the network is private.")

	Records        = gauge("records_held", "Records held as an owner.")
	RecordBytes    = gauge("records_held_bytes", "Their size.")
	RecordsRefused = counters("records_refused_total", "Records refused, by reason.", "reason", "invalid", "quota")
	Announced      = counters("announced_blocks_total", "Attempts to announce a queued block, by outcome.", "outcome", "stored", "failed")

	BlocksFetched  = counters("blocks_received_total", "Blocks that peers have sent, by whether they were still wanted.", "use", "wanted", "unwanted")
	BlocksWithheld = counter("blocks_withheld_total", "Blocks that a peer has claimed, and has not sent in time.")
	BlocksRotten   = gauge("blocks_rotten", "Blocks in the repo that were found not to match their hash, and are not mended yet.")

	CircuitBuilds   = seconds("circuit_build_seconds", "Time of attempts to build a circuit, by outcome.", "outcome", "built", "failed")
	CircuitSteps    = seconds("circuit_step_seconds", "Time of the steps of extending a circuit, at whichever member takes them.", "step")
	CircuitsRelayed = gauge("circuits_relayed", "Others' circuits through this member.")
	Onions          = counters("onions_total", "Onions received, by outcome.", "outcome")
	Introductions   = counters("introductions_total", "Requests received by own hidden services, by outcome.", "outcome", "opened", "limited")

	AuthorityRequests = promauto.NewCounterVec(prometheus.CounterOpts{
		Name: prefix + "authority_requests_total", Help: "Requests to the authority, by kind and refusal.",
	}, []string{"kind", "refusal"})
	NCertsIssued     = counter("authority_ncerts_issued_total", "nCerts signed.")
	AuthorityServing = gauge("authority_serving", "1 while this process answers members as the authority.")
)

// CircuitStep times a step of extending a circuit, until done is called.
func CircuitStep(step string) (done func()) {
	began := time.Now()
	return func() { CircuitSteps.WithLabelValues(step).Observe(time.Since(began).Seconds()) }
}
