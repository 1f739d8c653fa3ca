package sim

import (
	"cmp"
	"math/rand/v2"
	"slices"

	"github.com/skipstone-net/skipstone/internal/protocol/vote"
)

// The settings of the SRJE paper, in its time units.
const (
	founders        = 50
	arrivalInterval = 1.5
	nodeLifetime    = 750
	admissionTime   = 4500
)

// An Admission is an open network under a Sybil attack.
//
// A participant has one address, and arrives every 1.5 time units. An honest one
// asks for one node. An attacker asks for as many as it may, and then for one more
// at every Retry for 750 units. Every node lives for 750 units. Attackers' nodes
// know each other, and lie as registrars and as jurors: for attackers,
// and against everyone else.
//
// Votes are counted by the members' own code. Routing, signatures and the
// hand-over of registrations are taken to work, and the authority's cap is off.
type Admission struct {
	Seed uint64
	// Attackers is the share of the participants that attack.
	Attackers                 float64
	K, Registrars, PerAddress int
	Retry                     float64
	// Evaluate turns plain Self-Registration into SRJE.
	Evaluate bool
	// Proofs adds what live members do beyond the paper: a registrar that finds the
	// address full shows the registrations, and whoever sees them refuses.
	Proofs bool
	// HonestNodes is how many nodes an honest participant asks for.
	HonestNodes int
	// Patient attackers vote honestly unless they are most of the voters.
	Patient bool
}

// DefaultAdmission returns the paper's settings, with SRJE.
func DefaultAdmission() Admission {
	return Admission{Seed: 1, Attackers: 0.15, K: 6, Registrars: 10, PerAddress: 2, Retry: 15, Evaluate: true, Proofs: true, HonestNodes: 1}
}

// AdmissionStats sum up a number of runs.
type AdmissionStats struct {
	// Success is the share of runs in which attackers never hold more than half of the nodes.
	Success float64
	// HonestRefused is the share of honest newcomers that were refused, until then.
	HonestRefused float64
}

// A Census counts the nodes at one time.
type Census struct{ Time, Honest, Malicious float64 }

type participant struct {
	attacker  bool
	seats     []uint64 // hash(j, address)
	nodes     int
	arrived   float64
	jury      uint64 // the key whose owners give the verdicts
	juryDrawn float64
}

type voter struct {
	key         uint64
	of          *participant
	leaves      float64
	evaluations vote.Evaluations[*voter]
}

type admissionRun struct {
	Admission
	random         *rand.Rand
	authority      vote.Evaluations[*voter]
	ring           []*voter
	now            float64
	asked, refused int
}

// Runs makes a number of runs, with seeds from a.Seed on.
func (a Admission) Runs(runs int, p Progress) (stats AdmissionStats) {
	asked := 0
	for i := range runs {
		r, history := a.run()
		if last := history[len(history)-1]; last.Malicious <= last.Honest {
			stats.Success++
		}
		stats.HonestRefused += float64(r.refused)
		asked += r.asked
		a.Seed++
		p.Report("admitting", i+1, runs)
	}
	return AdmissionStats{stats.Success / float64(runs), stats.HonestRefused / float64(max(1, asked))}
}

// History returns the course of one run, which ends when attackers pass half.
func (a Admission) History() []Census {
	_, history := a.run()
	return history
}

func (a Admission) run() (r *admissionRun, history []Census) {
	r = &admissionRun{Admission: a, random: rand.New(rand.NewPCG(a.Seed, 2))}
	if a.Evaluate {
		r.authority = vote.Evaluations[*voter]{}
	}
	for range founders {
		r.admit(r.arrive(false))
	}
	var attackers []*participant
	for step := 1; r.now < admissionTime; step++ {
		r.now = float64(step) * arrivalInterval
		p := r.arrive(r.random.Float64() < a.Attackers)
		wanted := min(a.HonestNodes, a.PerAddress)
		if p.attacker {
			attackers, wanted = append(attackers, p), a.PerAddress
		}
		for range wanted {
			r.apply(p)
		}
		attackers = slices.DeleteFunc(attackers, func(p *participant) bool { return r.now-p.arrived >= nodeLifetime })
		for _, p := range attackers {
			if age := r.now - p.arrived; age > 0 && int(age/a.Retry) > int((age-arrivalInterval)/a.Retry) {
				r.apply(p)
			}
		}

		c := Census{Time: r.now}
		r.ring = slices.DeleteFunc(r.ring, func(v *voter) bool {
			switch {
			case v.leaves <= r.now:
				v.of.nodes--
				return true
			case v.of.attacker:
				c.Malicious++
			default:
				c.Honest++
			}
			return false
		})
		history = append(history, c)
		if c.Malicious > c.Honest || len(r.ring) == 0 {
			break
		}
	}
	return r, history
}

func (r *admissionRun) arrive(attacker bool) *participant {
	p := &participant{attacker: attacker, arrived: r.now, jury: r.random.Uint64(), juryDrawn: r.now}
	for range r.Registrars {
		p.seats = append(p.seats, r.random.Uint64())
	}
	return p
}

func (r *admissionRun) after(key uint64) int {
	i, _ := slices.BinarySearchFunc(r.ring, key, func(v *voter, key uint64) int { return cmp.Compare(v.key, key) })
	return i
}

func (r *admissionRun) window(key uint64) []*voter {
	window, n := make([]*voter, min(r.K, len(r.ring))), len(r.ring)
	for i := range window {
		window[i] = r.ring[(r.after(key)-len(window)/2+i+n)%n]
	}
	return window
}

func (r *admissionRun) admit(p *participant) {
	v := &voter{key: r.random.Uint64(), of: p, leaves: r.now + nodeLifetime}
	if r.Evaluate {
		v.evaluations = vote.Evaluations[*voter]{}
	}
	r.ring = slices.Insert(r.ring, r.after(v.key), v)
	p.nodes++
	p.jury = r.random.Uint64()
}

func (r *admissionRun) apply(p *participant) {
	// The authority offers an address a new jury daily; a lifetime stands for a week.
	if r.now-p.juryDrawn >= nodeLifetime/7.0 {
		p.jury, p.juryDrawn = r.random.Uint64(), r.now
	}
	var panel []*voter
	for _, seat := range p.seats {
		panel = vote.Seat(panel, r.window(seat))
	}
	jurors, fair := r.window(p.jury), p.nodes < r.PerAddress

	// cast returns the votes of voters, of whom the honest go by opinion.
	cast := func(voters []*voter, opinion func(*voter) bool) map[*voter]bool {
		liars, votes := 0, make(map[*voter]bool, len(voters))
		for _, v := range voters {
			if v.of.attacker {
				liars++
			}
		}
		for _, v := range voters {
			switch {
			case !v.of.attacker:
				votes[v] = opinion(v)
			case r.Patient && 2*liars <= len(voters):
				votes[v] = fair
			default:
				votes[v] = p.attacker
			}
		}
		return votes
	}
	judgements := cast(panel, func(*voter) bool { return fair })
	honest := func(v *voter) bool { return !v.of.attacker }
	proven := r.Evaluate && r.Proofs && !fair && slices.ContainsFunc(panel, honest)
	decisions := cast(panel, func(v *voter) bool { return v.evaluations.Decide(v, panel, judgements, proven) })
	verdicts := cast(jurors, func(v *voter) bool { return v.evaluations.Decide(v, panel, decisions, proven) })
	admitted := r.authority.Decide(nil, jurors, verdicts, proven && slices.ContainsFunc(jurors, honest))
	if admitted {
		r.admit(p)
	}
	if !p.attacker {
		r.asked++
		if !admitted {
			r.refused++
		}
	}
}
