// Package testground keeps Testground's contract with a plan, from both sides: an
// instance's environment, events and sync client, and a runner of local processes.
// Testground's own SDK is no longer maintained.
package testground

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"time"
)

// reportLimit is how long an instance that has ended waits for the sync service.
const reportLimit = 10 * time.Second

type outcome struct {
	Group string `json:"group"`
	Error string `json:"error,omitempty"`
}

type event struct {
	Message *message `json:"message_event,omitempty"`
	Success *outcome `json:"success_event,omitempty"`
	Failure *outcome `json:"failure_event,omitempty"`
}

type message struct {
	Message string `json:"message"`
}

type logLine struct {
	Time  int64 `json:"ts"`
	Event event `json:"event"`
}

// Params are a case's parameters, by name.
type Params map[string]string

// An Instance is one process of a run.
type Instance struct {
	Case string
	// Seq is its number, from 1 to Count.
	Seq, Count int
	Params     Params
	// IP is its address on the data network.
	IP netip.Addr
	// Subnet is the data network, if a sidecar has set one up.
	Subnet netip.Prefix
	// TempDir is its own.
	TempDir string

	prefix  string
	sync    *syncClient
	results *json.Encoder
}

// Main runs plan as the instance that the environment describes, and reports the
// outcome. When one instance fails, the context of every other ends.
func Main(ctx context.Context, plan func(context.Context, *Instance) error) error {
	in := &Instance{Case: os.Getenv("TEST_CASE"), Params: Params{}, IP: netip.AddrFrom4([4]byte{127, 0, 0, 1})}
	in.prefix = fmt.Sprintf("run:%s:plan:%s:case:%s:", os.Getenv("TEST_RUN"), os.Getenv("TEST_PLAN"), in.Case)
	err := in.run(ctx, plan)
	if err != nil && in.sync != nil {
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), reportLimit)
		defer cancel()
		_ = Publish(ctx, in, "failures", fmt.Sprintf("instance %d has failed", in.Seq))
	}
	// Before the outcome, after which a runner may end the instance.
	if err := uploadResults(ctx); err != nil { // metrics are not worth failing for
		emit(event{Message: &message{influxWarning + err.Error()}})
	}

	result := &outcome{Group: os.Getenv("TEST_GROUP_ID")}
	e := event{Success: result}
	if err != nil {
		e, result.Error = event{Failure: result}, err.Error()
	}
	emit(e)
	if in.sync != nil { // container runners read outcomes from the service
		ctx, cancel := context.WithTimeout(context.WithoutCancel(ctx), reportLimit)
		defer cancel()
		return errors.Join(err, publish(ctx, in.sync, in.prefix+"run_events", e), in.sync.conn.Close())
	}
	return err
}

func emit(e event) { _ = json.NewEncoder(os.Stdout).Encode(logLine{time.Now().UnixNano(), e}) }

func (in *Instance) run(ctx context.Context, plan func(context.Context, *Instance) error) (err error) {
	if in.Count, err = strconv.Atoi(os.Getenv("TEST_INSTANCE_COUNT")); err != nil {
		return errors.New("this is an instance of a Testground plan: start it with `skipstone plan run`, or with Testground")
	}
	for pair := range strings.SplitSeq(os.Getenv("TEST_INSTANCE_PARAMS"), "|") {
		if name, value, ok := strings.Cut(pair, "="); ok && value != "null" {
			in.Params[name] = value
		}
	}
	results, err := os.Create(filepath.Join(os.Getenv("TEST_OUTPUTS_PATH"), resultsFile))
	if err != nil {
		return err
	}
	defer results.Close()
	in.results = json.NewEncoder(results)
	if in.TempDir, err = os.MkdirTemp(os.Getenv("TEST_TEMP_PATH"), "skipstone-plan"); err != nil {
		return err
	}
	defer os.RemoveAll(in.TempDir)
	service := net.JoinHostPort(cmp.Or(os.Getenv("SYNC_SERVICE_HOST"), "testground-sync-service"), cmp.Or(os.Getenv("SYNC_SERVICE_PORT"), "5050"))
	if in.sync, err = dialSync(ctx, service); err != nil {
		return err
	}

	ctx, cancel := context.WithCancelCause(ctx)
	defer cancel(nil)
	go func() {
		if failures, err := Collect[string](ctx, in, "failures", 1); err == nil {
			cancel(errors.New(failures[0]))
		}
	}()
	if err := in.awaitNetwork(ctx); err != nil {
		return err
	}
	if in.Seq, err = in.signal(ctx, "enrolled"); err != nil {
		return err
	}
	return plan(ctx, in)
}

func (in *Instance) awaitNetwork(ctx context.Context) error {
	if sidecar, _ := strconv.ParseBool(os.Getenv("TEST_SIDECAR")); !sidecar {
		return nil
	}
	if err := in.Await(ctx, "network-initialized", in.Count); err != nil {
		return err
	}
	emit(event{Message: &message{"network initialisation successful"}}) // the cluster runner looks for these words
	subnet, err1 := netip.ParsePrefix(os.Getenv("TEST_SUBNET"))
	addrs, err2 := net.InterfaceAddrs()
	for _, addr := range addrs {
		if own, err := netip.ParsePrefix(addr.String()); err == nil && subnet.Contains(own.Addr()) {
			in.IP, in.Subnet = own.Addr(), subnet.Masked()
			return nil
		}
	}
	return errors.Join(fmt.Errorf("no address in the data network %s", subnet), err1, err2)
}

func (in *Instance) signal(ctx context.Context, state string) (int, error) {
	r, err := in.sync.ask(ctx, request{Signal: &stateCount{State: in.prefix + "states:" + state}}, 1)
	if err != nil || r[0].Signal == nil {
		return 0, errors.Join(fmt.Errorf("cannot signal %q", state), err)
	}
	return r[0].Signal.Seq, nil
}

// Signal enters a state.
func (in *Instance) Signal(ctx context.Context, state string) error {
	_, err := in.signal(ctx, state)
	return err
}

// Await returns when n instances have entered a state.
func (in *Instance) Await(ctx context.Context, state string, n int) error {
	if n == 0 {
		return nil
	}
	_, err := in.sync.ask(ctx, request{Barrier: &stateCount{in.prefix + "states:" + state, n}}, 1)
	return err
}

// Meet enters a state, and waits for all the others to.
func (in *Instance) Meet(ctx context.Context, state string) error {
	if err := in.Signal(ctx, state); err != nil {
		return err
	}
	return in.Await(ctx, state, in.Count)
}

// Record notes one value of a metric.
func (in *Instance) Record(name string, value float64) {
	p := point{Time: time.Now().UnixNano(), Type: "point", Name: name}
	p.Measures.Value = value
	_ = in.results.Encode(p) // a metric is not worth failing for
}

// Time notes the milliseconds since began.
func (in *Instance) Time(name string, began time.Time) {
	in.Record(name+"-ms", time.Since(began).Seconds()*1000)
}

func publish[T any](ctx context.Context, c *syncClient, topic string, value T) error {
	payload, err := json.Marshal(value)
	if err == nil {
		_, err = c.ask(ctx, request{Publish: &publication{topic, payload}}, 1)
	}
	return err
}

// Publish adds a value to a topic.
func Publish[T any](ctx context.Context, in *Instance, topic string, value T) error {
	return publish(ctx, in.sync, in.prefix+"topics:"+topic, value)
}

// Collect returns a topic's first n values.
func Collect[T any](ctx context.Context, in *Instance, topic string, n int) ([]T, error) {
	responses, err := in.sync.ask(ctx, request{Subscribe: &publication{Topic: in.prefix + "topics:" + topic}}, n)
	values := make([]T, len(responses))
	for i := 0; i < len(values) && err == nil; i++ {
		err = json.Unmarshal([]byte(responses[i].Subscribe), &values[i])
	}
	return values, err
}

// Share publishes a value, and returns that of every instance.
func Share[T any](ctx context.Context, in *Instance, topic string, value T) ([]T, error) {
	if err := Publish(ctx, in, topic, value); err != nil {
		return nil, err
	}
	return Collect[T](ctx, in, topic, in.Count)
}
