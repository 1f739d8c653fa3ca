package circuit

import (
	"context"
	"net"
	"slices"
	"time"

	"github.com/skipstone-net/skipstone/internal/base/clock"
)

// A circuit in use that has been quiet for so long is pinged, and is lost if the silence
// then lasts for this much longer.
const (
	quiet   = 4 * time.Second
	silence = 8 * time.Second
)

// A Trial is told what becomes of a circuit. It is a [pathing.Trial].
type Trial interface {
	Use()
	Carried()
	Open() bool
	Lost(guardAnswers bool)
}

// heeded notes when cells come.
type heeded struct {
	net.Conn
	circuit *Circuit
}

func (h heeded) Read(p []byte) (int, error) {
	n, err := h.Conn.Read(p)
	if n > 0 {
		h.circuit.mu.Lock()
		defer h.circuit.mu.Unlock()
		h.circuit.heard = time.Now()
	}
	return n, err
}

// Overdue is for a user who knows that some stream should have brought data within a time. If
// none has, the circuit is lost: a guard could let just enough cells through for the watch.
func (c *Circuit) Overdue(within time.Duration) {
	c.mu.Lock()
	stalled := time.Since(c.read) >= within && !c.closed
	c.stalled = c.stalled || stalled
	c.mu.Unlock()
	if stalled {
		_ = c.session.Close()
	}
}

// watch lasts as long as the circuit, and gives its trial the verdict.
func (c *Circuit) watch() {
	client := c.client
	ctx, cancel := context.WithCancel(client.work)
	defer cancel()
	go func() {
		<-c.Done()
		cancel()
	}()
	silent := c.untilSilent(ctx)
	_ = c.session.Close()
	client.mu.Lock()
	client.open = slices.DeleteFunc(client.open, func(other *Circuit) bool { return other == c })
	client.mu.Unlock()

	c.mu.Lock()
	lost := silent || c.stalled || !c.closed || c.asked.After(c.heard)
	c.mu.Unlock()
	if lost && c.trial.Open() && client.work.Err() == nil {
		probe := client.NewPath(client.work)
		_, err := probe.greet(c.relays[0])
		probe.Drop()
		if client.work.Err() == nil {
			c.trial.Lost(err == nil)
		}
	}
}

// untilSilent reports false if the circuit has ended in another way.
func (c *Circuit) untilSilent(ctx context.Context) bool {
	for {
		select {
		case <-c.used:
		case <-ctx.Done():
			return false
		}
		for answered := false; c.trial.Open() && (!answered || c.inUse()); answered = true {
			since := time.Now()
			if !c.Ended() && !clock.Sleep(ctx, quiet) {
				return false
			}
			if !c.heardSince(since) && !c.answersPing(ctx) {
				return ctx.Err() == nil
			}
		}
		if c.Ended() {
			return false
		}
	}
}

func (c *Circuit) inUse() bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.streams) > 0 && !c.closed
}

func (c *Circuit) heardSince(t time.Time) bool {
	c.mu.Lock()
	defer c.mu.Unlock()
	return !c.heard.Before(t) && !c.heard.Before(c.asked)
}

// answersPing takes any cell for an answer: the ping may be queued behind much data.
func (c *Circuit) answersPing(ctx context.Context) bool {
	sent, pong := time.Now(), make(chan struct{})
	go func() {
		if _, err := c.session.Ping(); err == nil {
			close(pong)
		}
	}()
	clock.SleepOr(ctx, silence, pong)
	c.mu.Lock()
	defer c.mu.Unlock()
	return !c.heard.Before(sent)
}
