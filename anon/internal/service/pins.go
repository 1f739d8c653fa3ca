package service

import (
	"crypto/ed25519"
	"fmt"
	"maps"

	"github.com/skipstone-net/skipstone/anon/internal/state"
	"github.com/skipstone-net/skipstone/internal/protocol/wire"
)

const maxPins = 1 << 14

// pin trusts a name's first owner key, and no other after it.
func (s *Services) pin(name string, owner ed25519.PublicKey) error {
	pins := s.view.State.Read().Pins
	switch pinned, known := pins[name]; {
	case known && !pinned.Equal(owner):
		return fmt.Errorf("%w: the name has lapsed and gone to someone else, or the authority is posing as it; "+
			"forget the old key only if you expect that", ErrOwnerChanged)
	case known:
		return nil
	case len(pins) >= maxPins:
		return fmt.Errorf("this node has pinned the keys of %d services: forget some", maxPins)
	}
	return s.view.State.Update(func(v *state.Saved) { v.Pins = state.With(v.Pins, name, owner) })
}

// Forget drops the pinned owner key of a service.
func (s *Services) Forget(name string) error {
	name, err := wire.ServiceName(name)
	if err != nil {
		return err
	}
	return s.view.State.Update(func(v *state.Saved) {
		v.Pins = maps.Clone(v.Pins)
		delete(v.Pins, name)
	})
}
