package etcd

import (
	"context"
	"errors"
	"fmt"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	"go.etcd.io/etcd/api/v3/v3rpc/rpctypes"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/skipstone-net/skipstone/internal/protocol/store"
)

// This file says what etcd's alarms mean. Neither ends without the operator.

var (
	errNoSpace = fmt.Errorf("%w in etcd, whose NOSPACE alarm refuses every change: run `etcdctl compact REVISION` with the revision "+
		"from `etcdctl endpoint status -w json`, then `etcdctl defrag --cluster`, and then `etcdctl alarm disarm`", store.ErrFull)
	errCorrupt = errors.New("etcd's CORRUPT alarm refuses every change: " +
		"replace the member that `etcdctl alarm list` names, and then run `etcdctl alarm disarm`")
)

// Probe implements [store.Store].
func (s *Store) Probe() error {
	var raised *clientv3.AlarmResponse
	_, err := s.send(s.client.Ctx(), func(ctx context.Context) (err error) {
		raised, err = s.client.AlarmList(ctx)
		return err
	})
	if errors.Is(err, rpctypes.ErrPermissionDenied) { // a user who may not ask may still write
		return nil
	} else if err != nil {
		return err
	}
	for _, alarm := range raised.Alarms {
		switch alarm.Alarm {
		case etcdserverpb.AlarmType_CORRUPT:
			return errCorrupt
		case etcdserverpb.AlarmType_NOSPACE:
			err = errNoSpace
		}
	}
	return err
}

// refused explains an error that another attempt would meet too.
func refused(err error) error {
	switch {
	case errors.Is(err, rpctypes.ErrNoSpace):
		return errNoSpace
	case errors.Is(err, rpctypes.ErrCorrupt):
		return errCorrupt
	}
	return fmt.Errorf("etcd refuses: %w", err)
}
