package authority

import (
	"github.com/skipstone-net/skipstone/internal/authority/backup"
	"github.com/skipstone-net/skipstone/internal/authority/census"
	"github.com/skipstone-net/skipstone/internal/authority/cluster"
	"github.com/skipstone-net/skipstone/internal/authority/govern"
	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/settings"
)

// This file names what the operator's API takes and returns. The parts describe each.

// The types of the operator's API.
//
//nolint:revive // each is described where it is defined
type (
	Settings       = settings.Settings
	Server         = settings.Server
	Etcd           = cluster.Etcd
	Terms          = registry.Terms
	InvitationInfo = registry.InvitationInfo
	Profile        = registry.Profile
	Event          = registry.Event
	EventKind      = registry.EventKind
	Census         = census.Census
	Member         = census.Member
	Proposal       = govern.Proposal
	Request        = govern.Request
	BackupInfo     = backup.Info
)

// The kinds of event that callers tell apart.
const (
	Invited  = registry.Invited
	Admitted = registry.Admitted
	Labelled = registry.Labelled
	Left     = registry.Left
	Revoked  = registry.Revoked
	Recalled = registry.Recalled
)

// DefaultLifetime is that of certificates in a new network.
const DefaultLifetime = settings.DefaultLifetime

// ErrShutsOut is wrapped by the error for an amendment that would cost members their places.
var ErrShutsOut = govern.ErrShutsOut
