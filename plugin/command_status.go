package plugin

import (
	"errors"
	"fmt"
	"io"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/ipfs/go-cid"
	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/authority/cert"
	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/internal/base/version"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	"github.com/skipstone-net/skipstone/plugin/internal/settings"
)

type stewardsOutput struct {
	cert.Council
	Amendments int
	Locked     bool
	Authority  peer.ID
}

type statusOutput struct {
	// Ready says that lookups and announcements can succeed.
	Ready bool
	// Problems each name a cause and what to do.
	Problems []string
	// Version is the daemon's, which may be older than the command's.
	Version string

	Network peer.ID
	K       int
	// Private says that the node gives nothing to a peer without a live certificate.
	Private    bool
	Peer       peer.ID
	Key        cert.Key
	Client     bool
	Expires    time.Time
	Neighbours int
	Levels     int
	// Listed is how many members the authority's roster lists.
	Listed int
	// CheckedIn is when the authority last answered.
	CheckedIn   time.Time `json:",omitzero"`
	ClockOffset time.Duration
	Records     int
	RecordBytes int64
	// Backlog counts the blocks that wait to be announced.
	Backlog   int
	Anonymous bool
	// Unlisted counts the blocks that were stored anonymously, and are neither announced nor served.
	Unlisted int
	Circuits int
	// Rotten are the blocks in the repo that have been found not to match their hash.
	Rotten []cid.Cid `json:",omitempty"`
	// Conflicts are pairs of signed certificates for one key, in base64.
	Conflicts [][2][]byte `json:",omitempty"`
	// Stewards is there if the network has any. Fork is two signed amendments with one number, ours first.
	Stewards *stewardsOutput `json:",omitempty"`
	Fork     [][]byte        `json:",omitempty"`
}

var statusCommand = shownAs(cmds.Command{
	Helptext: cmds.HelpText{Tagline: "Show this node's health, and what to do about any problem."},
	Options:  []cmds.Option{cmds.BoolOption("check", "Exit non-zero unless the node is ready and has no problem.")},
	Run: func(req *cmds.Request, res cmds.ResponseEmitter, env cmds.Environment) error {
		m, err := running(req, env)
		if err != nil {
			return err
		}
		out, err := status(req, m)
		if err != nil {
			return err
		}
		fault := out.fault()
		if req.Options["check"] != true || fault == nil {
			return cmds.EmitOnce(res, out)
		}
		return errors.Join(res.Emit(out), fault)
	},
}, showStatus)

// fault returns nil if the node is ready and has no problem.
func (s *statusOutput) fault() error {
	if len(s.Problems) > 0 {
		return fmt.Errorf("this node needs attention: %s", s.Problems[0])
	}
	if !s.Ready {
		return errors.New("this node is not ready yet: it is still looking for its neighbours")
	}
	return nil
}

func status(req *cmds.Request, m *member) (*statusOutput, error) {
	health, self := m.node.Status(), m.node.Self()
	if errors.Is(health.Err, byzskip.ErrLeft) {
		return nil, health.Err
	}
	table, _ := m.node.Table()
	out := &statusOutput{
		Ready:       m.dht.Ready(),
		Problems:    []string{},
		Version:     version.String(),
		Network:     self.Network,
		K:           m.node.Charter().K,
		Private:     m.node.Private(),
		Peer:        self.Peer,
		Key:         self.Key,
		Client:      self.Client,
		Expires:     self.Expires.UTC(),
		Neighbours:  len(table.Neighbours()),
		Levels:      len(table.Levels()),
		Listed:      health.Listed,
		CheckedIn:   health.CheckedIn,
		ClockOffset: m.node.Credential().ClockOffset,
	}
	if charter := m.node.Charter(); len(charter.Amendments()) > 0 {
		out.Stewards = &stewardsOutput{charter.Council(), len(charter.Amendments()), charter.Locked(), charter.Authority()}
	}
	out.Records, out.RecordBytes = m.dht.Held()
	var err error
	if out.Backlog, err = m.queue.Backlog(req.Context); err != nil {
		return nil, err
	}
	if out.Unlisted, err = m.router.unlisted.Count(req.Context); err != nil {
		return nil, err
	}

	problem := func(format string, args ...any) { out.Problems = append(out.Problems, fmt.Sprintf(format, args...)) }
	// These come first, as they may be the cause of all the others.
	m.router.reportDisk(out)
	if err := m.router.settings.AwaitsRestart(m.router.stored); err != nil {
		problem("%v", err)
	}
	out.Problems = append(out.Problems, m.router.obstacles(m)...)
	if health.Duplicate != nil {
		problem("%s", duplicated(health.Duplicate))
	}
	if health.Err != nil {
		problem("%v", health.Err)
	}
	if out.Private {
		out.Problems = append(out.Problems, m.router.settings.Leaks()...)
	}
	if signed := len(self.AddrInfo().Addrs); signed == 0 && !self.Client {
		problem("this member announces no address, so that others cannot dial it: check Addresses.Swarm, and Addresses.NoAnnounce, which the `server` profile fills")
	} else if chosen := len(settings.Announced(m.router.config)); signed < min(chosen, len(m.node.Host().Addrs())) {
		problem("only %d addresses fit into this node's records, and Addresses.Announce and AppendAnnounce have %d: put those that matter first", signed, chosen)
	}
	if health.ClockErr != nil {
		problem("%v", health.ClockErr)
	}
	if health.AuthorityErr != nil && !errors.Is(health.Err, health.AuthorityErr) {
		problem("%s%v", outlook(self.Certificate, m.node.Now()), health.AuthorityErr)
	}
	if err := m.queue.Err(); err != nil && out.Backlog > 0 {
		problem("%d blocks are not announced yet, and are being retried: %v", out.Backlog, err)
	}
	if err := m.router.names.Err(); err != nil {
		problem("%v", err)
	}
	if refused := m.queue.NoRoom(); refused > 0 {
		problem("%d blocks are not announced, since their owners have no room for more of this node's records: "+
			"announce fewer with Provide.Strategy, or ask the members to raise MemberQuota or Capacity; the next reprovide tries again", refused)
	}
	out.Problems = append(out.Problems, m.router.fetchProblems()...)
	out.Rotten = m.router.sound.Rotten()
	if out.Anonymous = m.anonymous; m.anon != nil {
		out.Circuits = len(m.anon.Circuits())
		for _, s := range m.ports.List(req.Context) {
			if !s.Online {
				problem("the service %s is offline: %s", s.Service, s.Problem)
			}
		}
	}
	if f := health.Fork; f != nil {
		out.Fork = [][]byte{f.Ours.Bytes(), f.Theirs.Bytes()}
		problem("%v: tell the network's operator and stewards; `ipfs skipstone status --enc=json` has the two as proof", f)
	}
	for _, c := range health.Conflicts {
		out.Conflicts = append(out.Conflicts, [2][]byte{c.Incumbent.Bytes(), c.Rival.Bytes()})
		problem("the authority has certified both %s and %s for the key %s: it may be compromised; show the network's operator and members "+
			"the two certificates in `ipfs skipstone status --enc=json`", c.Incumbent.Peer, c.Rival.Peer, c.Rival.Key)
	}
	if out.ClockOffset.Abs() > time.Minute {
		problem("this machine's clock is %v off the authority's: routing allows for it, but IPNS records may be misjudged; set the clock",
			out.ClockOffset.Abs().Round(time.Second))
	}
	return out, nil
}

// outlook says how long a node can do without the authority. For one that has expired, another problem does.
func outlook(c *cert.Certificate, now time.Time) string {
	if c.Expired(now) {
		return ""
	}
	return fmt.Sprintf("this node works until its certificate expires at %s (%s), and stops then unless the authority is back: ",
		c.Expires.UTC().Format(time.RFC3339), humanize.RelTime(c.Expires, now, "ago", "from now"))
}

func showStatus(w io.Writer, s *statusOutput) {
	health := "ready"
	switch {
	case !s.Ready && len(s.Problems) == 0:
		health = "joining"
	case !s.Ready:
		health = "not working"
	case len(s.Problems) > 0:
		health = "ready, with problems"
	}
	role, authority := "member with key "+s.Key.String(), "has not answered since this daemon started"
	if s.Client {
		role = "client"
	}
	if !s.CheckedIn.IsZero() {
		authority = "last answered " + humanize.Time(s.CheckedIn)
	}
	fmt.Fprintf(w, "Status:       %s\n", health)
	if s.Version != "" { // the first release has none
		fmt.Fprintf(w, "Version:      %s\n", s.Version)
	}
	fmt.Fprintf(w, "Membership:   %s of network %s (k=%d)\n", role, s.Network, s.K)
	if s.Private {
		fmt.Fprintln(w, "Private:      serves and asks only peers with a live certificate")
	} else {
		fmt.Fprintln(w, "Public:       serves its files to anyone who can connect; the network's operator can end that with `skipstone authority configure --private`")
	}
	if by := s.Stewards; by != nil {
		fmt.Fprintf(w, "Stewards:     %s\n", amendments.Describe(by.Council, by.Amendments, by.Locked))
	}
	if time.Now().Add(s.ClockOffset).Before(s.Expires) {
		fmt.Fprintf(w, "Certificate:  valid until %s; renews by itself\n", s.Expires.Format(time.RFC3339))
	} else {
		fmt.Fprintf(w, "Certificate:  expired at %s\n", s.Expires.Format(time.RFC3339))
	}
	fmt.Fprintf(w, "Table:        neighbours: %d, levels: %d\n", s.Neighbours, s.Levels)
	if s.Listed > 0 {
		fmt.Fprintf(w, "Roster:       members listed: %d\n", s.Listed)
	}
	fmt.Fprintf(w, "Authority:    %s\n", authority)
	fmt.Fprintf(w, "Records:      %d held as an owner (%s)\n", s.Records, humanize.IBytes(uint64(s.RecordBytes)))
	if s.Anonymous {
		fmt.Fprintln(w, "Anonymous:    reads through circuits; announces and serves nothing")
	} else {
		fmt.Fprintf(w, "Announcing:   backlog of %d blocks\n", s.Backlog)
	}
	if s.Unlisted > 0 && !s.Anonymous {
		fmt.Fprintf(w, "Unlisted:     %d blocks that were stored anonymously are neither announced nor served\n", s.Unlisted)
	}
	fmt.Fprintf(w, "Circuits:     %d open\n", s.Circuits)
	for _, p := range s.Problems {
		fmt.Fprintf(w, "Problem:      %s\n", p)
	}
}
