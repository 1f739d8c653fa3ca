package main

import (
	"context"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"time"

	"github.com/libp2p/go-libp2p/core/peer"
	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/spf13/cobra"

	"github.com/skipstone-net/skipstone/cmd/skipstone/internal/health"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/version"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

func (d *authorityDir) status() *cobra.Command {
	var asJSON *bool
	var check bool
	const short = "Say whether the network is well, and what to do if not"
	c := d.counting("status", short, 0, func(c *cobra.Command, a *authority.Authority, census *authority.Census, _ []string) error {
		s, err := a.Settings()
		if err != nil {
			return err
		}
		report := health.Examine(census, version.String())
		if stopped(c.Context(), s) {
			report.Unserved(s.Listen)
		}
		folder := health.Folder(d.path)
		if *asJSON {
			err = printJSON(c, report)
		} else {
			err = showStatus(c.OutOrStdout(), report, folder)
		}
		if err == nil && check && !report.Well {
			return fmt.Errorf("the network needs attention: %s", folder.Complete(report.Problems[0]))
		}
		return err
	})
	asJSON = jsonFlag(c)
	c.Flags().BoolVar(&check, "check", false, "exit non-zero unless the network is well")
	return c
}

// stopped reports whether the authority has TCP addresses, and nothing answers at any of them.
func stopped(ctx context.Context, s authority.Settings) (refused bool) {
	for _, listen := range s.Listen {
		addr, _ := manet.ToNetAddr(listen)
		tcp, ok := addr.(*net.TCPAddr)
		if !ok {
			continue
		}
		if tcp.IP.Equal(net.IPv4zero) {
			tcp.IP = net.IPv4(127, 0, 0, 1)
		} else if tcp.IP.IsUnspecified() {
			tcp.IP = net.IPv6loopback
		}
		if answers(ctx, tcp) {
			return false
		}
		refused = true
	}
	return refused
}

// answers waits for libp2p's greeting, since the system takes connections for a server that hangs.
func answers(ctx context.Context, addr *net.TCPAddr) bool {
	dialer := net.Dialer{Deadline: time.Now().Add(5 * time.Second)}
	conn, err := dialer.DialContext(ctx, "tcp", addr.String())
	if err != nil {
		return false
	}
	defer conn.Close()
	_ = conn.SetDeadline(dialer.Deadline)
	_, err = conn.Read(make([]byte, 1))
	return !errors.Is(err, os.ErrDeadlineExceeded) // one that is crowded hangs up
}

func showStatus(w io.Writer, r *health.Report, folder health.Folder) error {
	for _, fact := range r.Facts() {
		fmt.Fprintf(w, "%-14s%s\n", fact.Name+":", folder.Complete(fact.Value))
	}
	for _, p := range r.Problems {
		fmt.Fprintf(w, "%-14s%s\n", "Problem:", folder.Complete(p))
	}
	if len(r.Orgs) == 0 {
		return nil
	}
	fmt.Fprintln(w)
	t := newTable(w, "MEMBERS", "CLIENTS", "SLOTS", "FILES IT COULD HIDE", "ORG")
	for _, org := range r.Orgs {
		t.row(fmt.Sprint(org.Members), fmt.Sprint(org.Clients), health.Percent(org.SlotShare), health.Percent(org.LostShare), org.Name)
	}
	return t.Flush()
}

func (d *authorityDir) log() *cobra.Command {
	type event struct {
		Time       time.Time
		Kind       authority.EventKind
		Peer       peer.ID `json:",omitempty"`
		Invitation member.InvitationID
		Label, Org string
	}
	var asJSON *bool
	var last uint
	c := d.command("log", "Show who was invited, admitted and revoked, and when", 0, func(c *cobra.Command, a *authority.Authority, _ []string) error {
		events, err := a.Events(int(last))
		if err != nil {
			return err
		}
		if *asJSON {
			out := []event{}
			for _, e := range events {
				out = append(out, event{e.Time.UTC(), e.Kind, e.Peer, e.Invitation, e.Label, e.Org})
			}
			return printJSON(c, out)
		}
		t := newTable(c.OutOrStdout(), "TIME", "EVENT", "INVITATION", "PEER", "ORG", "LABEL")
		for _, e := range events {
			t.row(stamp(e.Time), string(e.Kind), string(e.Invitation), e.Peer.String(), e.Org, e.Label)
		}
		return t.Flush()
	})
	asJSON = jsonFlag(c)
	c.Flags().UintVar(&last, "last", 0, "show only so many of the latest")
	return c
}
