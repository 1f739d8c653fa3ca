package multipath

import "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"

// Receive and Pass let a test's relay see, change or keep each share that reaches it.
func (s *Service) Receive(share *pb.Share) { s.receive(share) }
func (s *Service) Pass(share *pb.Share)    { s.pass(share, nil) }

// Forge returns n shares of a value whose secret the caller's coalition knows.
func Forge(n int) [][]byte { return newSecret().split(n, n) }
