package commands

import (
	"errors"
	"fmt"
	"io"
	"strconv"
	"time"

	"github.com/dustin/go-humanize"
	"github.com/ipfs/go-cid"
	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/byzskip"
	"github.com/skipstone-net/skipstone/byzskip/dht"
	"github.com/skipstone-net/skipstone/internal/base/version"
	"github.com/skipstone-net/skipstone/internal/protocol/amendments"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/plugin/internal/announce"
	"github.com/skipstone-net/skipstone/plugin/internal/membership"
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
	// Announced counts the node's blocks that others can find, Backlog those yet to announce,
	// and NoRoom those that are not announced because their owners have no room.
	Announced, Backlog, NoRoom int
	// Progress is there while blocks are being announced or withdrawn.
	Progress announce.Progress `json:",omitzero"`
	// TooOld are owners whose release takes no announcements.
	TooOld []peer.ID `json:",omitempty"`
	// Shortfall is there while some owners lack records of this node's.
	Shortfall dht.Shortfall `json:",omitzero"`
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

var statusCommand = streamCommand(cmds.Command{
	Helptext: cmds.HelpText{Tagline: "Show this node's health, and what to do about any problem."},
	Options:  []cmds.Option{cmds.BoolOption("check", "Exit non-zero unless the node is ready and has no problem.")},
}, func(req *cmds.Request, res cmds.ResponseEmitter, d *Daemon, layers *membership.Layers) error {
	out, err := status(req, d, layers)
	if err != nil {
		return err
	}
	fault := out.fault()
	if req.Options["check"] != true || fault == nil {
		return cmds.EmitOnce(res, out)
	}
	return errors.Join(res.Emit(out), fault)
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

func status(req *cmds.Request, d *Daemon, layers *membership.Layers) (*statusOutput, error) {
	health, self := layers.Overlay.Status(), layers.Overlay.Self()
	if errors.Is(health.Err, byzskip.ErrLeft) {
		return nil, health.Err
	}
	table, _ := layers.Overlay.Table()
	out := &statusOutput{
		Ready:       layers.Records.Ready(),
		Problems:    []string{},
		Version:     version.String(),
		Network:     self.Network,
		K:           layers.Overlay.Charter().K,
		Private:     layers.Overlay.Private(),
		Peer:        self.Peer,
		Key:         self.Key,
		Client:      self.Client,
		Expires:     self.Expires.UTC(),
		Neighbours:  len(table.Neighbours()),
		Levels:      len(table.Levels()),
		Listed:      health.Listed,
		CheckedIn:   health.CheckedIn,
		ClockOffset: layers.Overlay.Credential().ClockOffset,
	}
	if charter := layers.Overlay.Charter(); len(charter.Amendments()) > 0 {
		out.Stewards = &stewardsOutput{charter.Council(), len(charter.Amendments()), charter.Locked(), charter.Authority()}
	}
	out.Records, out.RecordBytes = layers.Records.Held()
	out.Shortfall = layers.Records.Shortfall()
	out.Progress = d.Queue.Progress()
	own := layers.Records.Announcements()
	out.Announced, out.Backlog, out.NoRoom, out.TooOld = own.Blocks-own.Waiting-own.NoRoom, out.Progress.Left, own.NoRoom, own.TooOld
	var err error
	out.Unlisted, err = d.Unlisted.Count(req.Context)
	if err != nil {
		return nil, err
	}

	out.Anonymous = layers.Anonymous()
	out.Rotten = d.Fetching.Rotten()

	// In this order, as the earlier may be the cause of the later.
	out.checkDaemon(d)
	out.checkMember(d.Settings, layers, health)
	out.checkAnnouncing(d, own)
	out.Problems = append(out.Problems, d.Fetching.Problems()...)
	out.checkServices(req.Context, layers)
	out.checkAuthority(health)
	return out, nil
}

func atLeast(count int, more bool) string {
	if more {
		return fmt.Sprintf("at least %d", count)
	}
	return strconv.Itoa(count)
}

func showProgress(w io.Writer, p announce.Progress) {
	if p.Withdrawing > 0 {
		fmt.Fprintf(w, "Withdrawing:  %d removed blocks\n", p.Withdrawing)
	}
	if p.Done == 0 && !p.Reprovide {
		return
	}
	work := "new blocks"
	if p.Reprovide {
		work = "blocks of a reprovide"
	}
	if p.Ends.IsZero() {
		fmt.Fprintf(w, "Progress:     %d %s so far\n", p.Done, work)
		return
	}
	total, left := p.Done+p.Left, max(time.Second, time.Until(p.Ends).Round(time.Second))
	fmt.Fprintf(w, "Progress:     %d of %d %s (%d%%); ends in about %v\n", p.Done, total, work, 100*p.Done/total, left)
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
	fmt.Fprintf(w, "Version:      %s\n", s.Version)
	fmt.Fprintf(w, "Membership:   %s of network %s (k=%d)\n", role, s.Network, s.K)
	if s.Private {
		fmt.Fprintln(w, "Private:      serves and asks only peers with a live certificate")
	} else {
		fmt.Fprintln(w, "Public:       serves its files to anyone who can connect; "+
			"the network's operator can end that with `skipstone authority configure --private`")
	}
	if by := s.Stewards; by != nil {
		fmt.Fprintf(w, "Stewards:     %s\n", amendments.Describe(by.Council, by.Amendments, by.Locked))
	}
	switch expires := s.Expires.Format(time.RFC3339); {
	case !time.Now().Add(s.ClockOffset).Before(s.Expires):
		fmt.Fprintf(w, "Certificate:  expired at %s\n", expires)
	case s.Ready:
		fmt.Fprintf(w, "Certificate:  valid until %s; renews by itself\n", expires)
	default: // it may have been revoked
		fmt.Fprintf(w, "Certificate:  expires at %s\n", expires)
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
		fmt.Fprintf(w, "Announcing:   backlog of %d blocks; %d announced\n", s.Backlog, s.Announced)
		showProgress(w, s.Progress)
	}
	if short := s.Shortfall; short.Records > 0 {
		fmt.Fprintf(w, "Copies:       %s records are still being offered to some owners; the rarest is %s\n",
			atLeast(short.Records, short.More), short.Least)
	}
	if s.Unlisted > 0 && !s.Anonymous {
		fmt.Fprintf(w, "Unlisted:     %d blocks that were stored anonymously are neither announced nor served\n", s.Unlisted)
	}
	fmt.Fprintf(w, "Circuits:     %d open\n", s.Circuits)
	for _, p := range s.Problems {
		fmt.Fprintf(w, "Problem:      %s\n", p)
	}
}
