package limit

import (
	"time"

	rcmgr "github.com/libp2p/go-libp2p/p2p/host/resource-manager"
	"github.com/libp2p/go-libp2p/x/rate"
)

// ConnsPerAddress allows for a whole site behind one NAT, where libp2p's 8 would be too few.
const ConnsPerAddress = 128

// PerAddress has a resource manager allow so many connections with one IPv4 address or
// IPv6 /56, and lets them all be made at once.
func PerAddress(conns int) []rcmgr.Option {
	const sitesPer48 = 8
	pace := func(prefix, conns int) rate.SubnetLimit {
		return rate.SubnetLimit{PrefixLength: prefix, Limit: rate.Limit{RPS: 50, Burst: 8 * conns}}
	}
	return []rcmgr.Option{
		rcmgr.WithLimitPerSubnet(
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 32, ConnCount: conns}},
			[]rcmgr.ConnLimitPerSubnet{{PrefixLength: 56, ConnCount: conns}, {PrefixLength: 48, ConnCount: sitesPer48 * conns}}),
		rcmgr.WithConnRateLimiters(&rate.Limiter{SubnetRateLimiter: rate.SubnetLimiter{
			IPv4SubnetLimits: []rate.SubnetLimit{pace(32, conns)},
			IPv6SubnetLimits: []rate.SubnetLimit{pace(56, conns), pace(48, sitesPer48*conns)},
			GracePeriod:      time.Minute,
		}}),
	}
}
