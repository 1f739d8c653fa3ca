package service

import (
	"context"
	"errors"
	"slices"
	"time"

	"golang.org/x/time/rate"

	"github.com/skipstone-net/skipstone/anon/internal/circuit"
	"github.com/skipstone-net/skipstone/anon/internal/onion"
	"github.com/skipstone-net/skipstone/anon/internal/view"
	"github.com/skipstone-net/skipstone/internal/base/clock"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
	"github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// This file is a service's side of its introduction points.

const (
	// What one pass may bring, by all points together. It is enough for one visitor.
	requestsPerPass = 0.2 // a second
	passBurst       = 12
	// What one point may bring with passes. Each costs us two signatures to check.
	passesPerSecond = 50
	passesBurst     = 256
)

// attend takes the requests of the point of one rank, until its circuit ends or it is that
// point no more.
func (l *Listener) attend(rank int, attending func()) error {
	points := Points(l.view, l.name)
	if rank >= len(points) {
		return errors.New("the name has fewer points")
	}
	ctx, cancel := context.WithCancel(l.life)
	defer cancel()
	c, err := l.circuits.To(ctx, points[rank])
	if err != nil {
		return err
	}
	context.AfterFunc(ctx, func() { _ = c.Close() })
	asking, stop := context.WithTimeout(ctx, circuit.StepTimeout)
	defer stop()
	conn, err := c.Begin(asking, wire.IntroductionService, &pb.Blob{}, &pb.Blob{})
	if err != nil {
		return err
	}
	l.work.Go(func() {
		defer cancel()
		for clock.Sleep(ctx, maxRetry) && slices.Index(Points(l.view, l.name), points[rank]) == rank {
		}
	})
	attending()

	plain, favoured := rate.NewLimiter(wire.RequestsPerSecond, wire.RequestBurst), rate.NewLimiter(passesPerSecond, passesBurst)
	for {
		request := new(pb.Request)
		if err := frame.Read(conn, 2*onion.MessageSize, request); err != nil {
			return err
		}
		var pass view.PassID
		if request.Pass != nil && favoured.Allow() {
			pass = l.view.Pass(request)
		}
		outcome := "limited"
		if len(request.Sealed) == onion.MessageSize && (pass != "" || plain.Allow()) {
			outcome = l.consider((*[onion.MessageSize]byte)(request.Sealed), pass)
		}
		metrics.Introductions.WithLabelValues(outcome).Inc()
	}
}

// consider returns what became of a request. Whatever that is, the point sees
// nothing of it: the answer goes another way.
func (l *Listener) consider(request *[onion.MessageSize]byte, pass view.PassID) string {
	// Replays come first, or a point could use up an honest visitor's pass with them.
	if !l.seen.First(onion.Tag(request[:])) {
		return "replayed"
	} else if pass != "" && !l.perPass.For(pass).Allow() {
		return "limited"
	}
	for _, key := range l.nameKeys() {
		if intro := OpenRequest(key, request); intro == nil {
			continue
		} else if left := time.UnixMilli(intro.Expires).Sub(l.view.Now()); left <= 0 || left > 2*onion.Lifetime {
			return "replayed"
		} else if l.welcome(intro, pass) {
			return "opened"
		}
		return "limited"
	}
	return "another's"
}
