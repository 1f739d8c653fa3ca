package cases

import (
	"bytes"
	"context"
	"crypto/rand"
	"io"
	"net"
	"time"
)

const echoSize = 64 << 10

func echo(_ context.Context, conn net.Conn) {
	defer conn.Close()
	_, _ = io.Copy(conn, conn)
}

func echoes(conn net.Conn) bool {
	defer conn.Close()
	sent, got := make([]byte, echoSize), make([]byte, echoSize)
	rand.Read(sent)
	_ = conn.SetDeadline(time.Now().Add(time.Minute))
	if _, err := conn.Write(sent); err != nil {
		return false
	}
	_, err := io.ReadFull(conn, got)
	return err == nil && bytes.Equal(sent, got)
}

// visit has a correct member, once all are ready, connect and check an echo in each round.
func (m *participant) visit(ctx context.Context, metric string, connect func() (net.Conn, error)) error {
	if err := m.Meet(ctx, "serving"); err != nil {
		return err
	}
	var s score
	for round := 0; round < m.rounds && m.Faulty == nil; round++ {
		began := time.Now()
		conn, err := connect()
		m.Time(metric, began)
		s.add(err == nil && echoes(conn))
	}
	return m.judge(ctx, "echoed", s)
}

// circuits has each correct member build circuits, and talk to their last relays.
func circuits(ctx context.Context, m *participant) error {
	if m.Faulty == nil {
		m.Anon.Handle("echo", echo)
	}
	return m.visit(ctx, "build", func() (net.Conn, error) {
		c, err := m.Anon.BuildCircuit(ctx, 0)
		if err != nil {
			return nil, err
		}
		return c.Open(ctx, "echo")
	})
}

// hiddenService has one member offer a service, and each correct member reach it.
func hiddenService(ctx context.Context, m *participant) error {
	if m.Host.ID() == m.correct[0].Peer {
		began := time.Now()
		l, err := m.Anon.Listen(ctx, "echo")
		if err != nil {
			return err
		}
		defer l.Close()
		m.Time("listen", began)
		go func() {
			for conn, err := l.Accept(); err == nil; conn, err = l.Accept() {
				go echo(ctx, conn)
			}
		}()
	}
	return m.visit(ctx, "dial", func() (net.Conn, error) { return m.Anon.DialContext(ctx, "tcp", "echo.skip:80") })
}
