package devnet

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net/http"
	"sync"
	"time"

	"github.com/libp2p/go-libp2p"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/lab/adversary"
	"github.com/skipstone-net/skipstone/internal/lab/definition"
	"github.com/skipstone-net/skipstone/internal/lab/light"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
	"github.com/skipstone-net/skipstone/internal/protocol/core"
	"github.com/skipstone-net/skipstone/internal/protocol/member"
)

// A table is as `ipfs skipstone table` gives it.
type table struct {
	Key    cert.Key
	Levels []level
}

type level struct{ Left, Right []cert.Key }

func levelsOf(levels []core.Level) []level {
	out := make([]level, len(levels))
	for i, l := range levels {
		out[i] = level{definition.Keys(l.Left), definition.Keys(l.Right)}
	}
	return out
}

type lightReport struct {
	table
	Peer   peer.ID
	Attack adversary.Attack
}

func (d *Devnet) lightMembers(ctx context.Context) (reports []lightReport, err error) {
	err = post(ctx, "http://"+d.LightAddr, &reports)
	return reports, err
}

// RunLight runs the light members until ctx ends. Once all have joined, it reports
// on them to [Devnet.Status].
func (d *Devnet) RunLight(ctx context.Context) error {
	a, err := d.Authority()
	if err != nil {
		return err
	}
	var members []*light.Member
	defer func() {
		var closing sync.WaitGroup
		for _, m := range members {
			closing.Go(func() { _ = m.Close() })
		}
		closing.Wait()
	}()
	coalition, total, faulty := adversary.NewCoalition(d.Params), d.Members+d.Faulty, 0
	for i := range total {
		var attack adversary.Attack
		if light.IsFaulty(i, d.Faulty, total) {
			attack = d.Attack.Of(faulty)
		}
		m, err := d.startLight(ctx, a, fmt.Sprintf("member-%d", i), coalition, attack)
		if err != nil {
			return err
		}
		members = append(members, m)
		if m.Faulty != nil {
			if d.Attack.Withholds() {
				m.Faulty.Withhold(faulty)
			}
			faulty++
		}
	}

	server := &http.Server{Addr: d.LightAddr, ReadHeaderTimeout: time.Minute, Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		reports := make([]lightReport, len(members))
		for i, m := range members {
			reports[i] = lightReport{table: table{m.Certificate().Key, levelsOf(m.Table().Levels())}, Peer: m.Host.ID()}
			if m.Faulty != nil {
				reports[i].Attack = m.Faulty.Attack
			}
		}
		_ = json.NewEncoder(w).Encode(reports)
	})}
	defer context.AfterFunc(ctx, func() { _ = server.Close() })()
	if err := server.ListenAndServe(); !errors.Is(err, http.ErrServerClosed) {
		return err
	}
	return nil
}

// startLight starts a correct member if attack is empty.
func (d *Devnet) startLight(ctx context.Context, a *authority.Authority, name string, c *adversary.Coalition, attack adversary.Attack) (*light.Member, error) {
	invitation, err := a.Invite(d.terms(name))
	if err != nil {
		return nil, err
	}
	var options []libp2p.Option
	if attack == "" { // a faulty member keeps nobody out
		options = append(options, light.Fenced)
	}
	h, err := light.NewHost(light.Loopback, options...)
	if err != nil {
		return nil, err
	}
	credential, err := member.Join(ctx, h, invitation)
	if err != nil {
		return nil, errors.Join(err, h.Close())
	}
	if attack != "" {
		return light.StartFaulty(ctx, h, credential, c, attack, true)
	}
	m, err := light.Start(h, credential, light.Options{Relay: true})
	if err == nil {
		_ = m.Wait(ctx) // one that has found nobody yet keeps trying
	}
	return m, err
}
