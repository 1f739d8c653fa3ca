package commands

import (
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"strings"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/plugin/internal/disk"
	"github.com/skipstone-net/skipstone/plugin/internal/membership"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

// This file finds the problems of a status.

func (s *statusOutput) problem(format string, args ...any) {
	s.Problems = append(s.Problems, fmt.Sprintf(format, args...))
}

// report does nothing for nil.
func (s *statusOutput) report(err error) {
	if err != nil {
		s.Problems = append(s.Problems, err.Error())
	}
}

func (s *statusOutput) checkDaemon(d *Daemon) {
	var err error
	if store, ok := d.Repo.Datastore().(interface{ Failure() error }); ok {
		err = store.Failure()
	}
	if err == nil {
		err = disk.Check(filepath.Join(d.Repo.Path(), settings.Name))
	}
	if err != nil {
		s.Ready = false
		s.report(err)
	}
	s.report(d.Settings.AwaitsRestart(d.Repo))
}

func (s *statusOutput) checkMember(chosen *settings.Settings, layers *membership.Layers, health byzskip.Status) {
	s.Problems = append(s.Problems, layers.Obstacles()...)
	if health.Duplicate != nil {
		s.problem("%s", membership.Duplicated(health.Duplicate))
	}
	s.report(health.Err)
	if s.Private {
		s.Problems = append(s.Problems, chosen.Leaks()...)
	}
	self := layers.Overlay.Self()
	signed, announced := len(self.AddrInfo().Addrs), len(settings.Announced(chosen.Kubo))
	switch {
	case signed == 0 && !self.Client:
		s.problem("this member announces no address, so that others cannot dial it: " +
			"check Addresses.Swarm, and Addresses.NoAnnounce, which the `server` profile fills")
	case signed < min(announced, len(layers.Overlay.Host().Addrs())):
		s.problem("only %d addresses fit into this node's records, and Addresses.Announce and AppendAnnounce have %d: "+
			"put those that matter first", signed, announced)
	}
	s.report(health.ClockErr)
	if health.AuthorityErr != nil && !errors.Is(health.Err, health.AuthorityErr) {
		s.problem("%s%v", outlook(self.Certificate, layers.Overlay.Now()), health.AuthorityErr)
	}
}

// outlook says how long a node can do without the authority. For one that has expired, another problem does.
func outlook(c *cert.Certificate, now time.Time) string {
	if c.Expired(now) {
		return ""
	}
	return fmt.Sprintf("this node works until its certificate expires at %s (%s), and stops then unless the authority is back: ",
		c.Expires.UTC().Format(time.RFC3339), humanize.RelTime(c.Expires, now, "ago", "from now"))
}

func (s *statusOutput) checkAnnouncing(d *Daemon, own dht.Announcements) {
	if own.Err != nil {
		s.problem("announcements cannot be stored, neither this node's nor those that it holds for others: %v", own.Err)
	}
	if len(own.TooOld) > 0 {
		s.problem("%d members run a release that is too old to hold or find this node's announcements: ask their operators to upgrade %s",
			len(own.TooOld), someOf(own.TooOld))
	}
	switch err := s.Progress.Err; {
	case err != nil && s.Backlog > 0:
		s.problem("%d blocks are not announced yet, and are being retried: %v", s.Backlog, err)
	case err != nil && s.Progress.Withdrawing > 0:
		s.problem("%d removed blocks are not withdrawn yet, and are being retried: %v", s.Progress.Withdrawing, err)
	}
	s.report(d.Names.Err())
	if short := s.Shortfall; short.Scarce > 0 {
		s.problem("%s of this node's records are held by fewer than half of their owners, and may not be found; the rarest is %s: "+
			"the others are being tried again; if they have no room, ask them to raise MemberQuota or Capacity",
			atLeast(short.Scarce, short.More), short.Least)
	}
	if s.NoRoom > 0 {
		s.problem("%d blocks are not announced, since their owners have no room for more of this node's: "+
			"announce fewer with Provide.Strategy, or ask the members to raise MemberQuota or Capacity; "+
			"roots and pins go first, and the rest are being tried again", s.NoRoom)
	}
}

// someOf names the first few peers.
func someOf(peers []peer.ID) string {
	const few = 8
	var names []string
	for _, id := range peers[:min(few, len(peers))] {
		names = append(names, id.String())
	}
	if len(peers) > few {
		names = append(names, "and the others in `ipfs skipstone status --enc=json`")
	}
	return strings.Join(names, ", ")
}

// checkServices also counts the circuits.
func (s *statusOutput) checkServices(ctx context.Context, layers *membership.Layers) {
	if layers.Anon == nil {
		return
	}
	s.Circuits = len(layers.Anon.Circuits())
	for _, service := range layers.Ports.List(ctx) {
		if !service.Online {
			s.problem("the service %s is offline: %s", service.Service, service.Problem)
		}
	}
}

// checkAuthority reports where the authority contradicts itself, with the proofs, or this machine's clock.
func (s *statusOutput) checkAuthority(health byzskip.Status) {
	if f := health.Fork; f != nil {
		s.Fork = [][]byte{f.Ours.Bytes(), f.Theirs.Bytes()}
		s.problem("%v: tell the network's operator and stewards; `ipfs skipstone status --enc=json` has the two as proof", f)
	}
	for _, c := range health.Conflicts {
		s.Conflicts = append(s.Conflicts, [2][]byte{c.Incumbent.Bytes(), c.Rival.Bytes()})
		s.problem("the authority has certified both %s and %s for the key %s: it may be compromised; "+
			"show the network's operator and members the two certificates in `ipfs skipstone status --enc=json`",
			c.Incumbent.Peer, c.Rival.Peer, c.Rival.Key)
	}
	if s.ClockOffset.Abs() > time.Minute {
		s.problem("this machine's clock is %v off the authority's: "+
			"routing allows for it, but IPNS records may be misjudged; set the clock", s.ClockOffset.Abs().Round(time.Second))
	}
}
