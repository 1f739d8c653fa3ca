//go:build unix

package etcdtest

import (
	"context"

	"go.etcd.io/etcd/api/v3/etcdserverpb"
	clientv3 "go.etcd.io/etcd/client/v3"

	"github.com/skipstone-net/skipstone/internal/lab/devnet"
)

// This file does what etcd's operators do, and what befalls them.

// AddLearner starts one more member, which has no vote, and returns its ID. Client does not use it.
func (c *Cluster) AddLearner(ctx context.Context) (uint64, error) {
	one := devnet.NewCluster(c.Binary, 1)
	link := NewLink(one.Peers[0])
	c.Clients, c.Peers, c.Advertised = append(c.Clients, one.Clients...), append(c.Peers, one.Peers...), append(c.Advertised, link.URL)
	c.links, c.running = append(c.links, link), append(c.running, nil)
	added, err := c.Client.MemberAddAsLearner(ctx, []string{link.URL})
	if err != nil {
		return 0, err
	}
	c.flags = append(c.flags, "--initial-cluster-state", "existing")
	c.Restart(len(c.running) - 1)
	_, err = c.Client.Status(ctx, one.Clients[0])
	return added.Member.ID, err
}

// RaiseNoSpace raises the alarm that a member raises when it is full.
func (c *Cluster) RaiseNoSpace(ctx context.Context) error {
	member, err := c.Client.Status(ctx, c.Clients[0])
	if err != nil {
		return err
	}
	_, err = etcdserverpb.NewMaintenanceClient(c.Client.ActiveConnection()).Alarm(ctx, &etcdserverpb.AlarmRequest{
		Action: etcdserverpb.AlarmRequest_ACTIVATE, MemberID: member.Header.MemberId, Alarm: etcdserverpb.AlarmType_NOSPACE,
	})
	return err
}

// MakeRoom compacts, defragments and disarms.
func (c *Cluster) MakeRoom(ctx context.Context) error {
	member, err := c.Client.Status(ctx, c.Clients[0])
	if err != nil {
		return err
	}
	if _, err := c.Client.Compact(ctx, member.Header.Revision, clientv3.WithCompactPhysical()); err != nil {
		return err
	}
	for _, url := range c.Clients {
		if _, err := c.Client.Defragment(ctx, url); err != nil {
			return err
		}
	}
	_, err = c.Client.AlarmDisarm(ctx, new(clientv3.AlarmMember))
	return err
}
