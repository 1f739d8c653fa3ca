package circuit

import (
	"github.com/skipstone-net/skipstone/anon/internal/cell"
	"github.com/skipstone-net/skipstone/internal/base/metrics"
)

// offers makes the key for the next handshake while a step waits for its answer.
type offers struct{ next chan *cell.Offer }

func newOffers() offers { return offers{make(chan *cell.Offer, 1)} }

// take returns an offer that nobody else gets.
func (o offers) take() (*cell.Offer, error) {
	select {
	case offer := <-o.next:
		return offer, nil
	default:
		return newOffer()
	}
}

// prepare leaves a failure for take to meet.
func (o offers) prepare() {
	if len(o.next) > 0 {
		return
	}
	if offer, err := newOffer(); err == nil {
		select {
		case o.next <- offer:
		default:
		}
	}
}

func newOffer() (*cell.Offer, error) {
	defer metrics.CircuitStep("handshake")()
	return cell.NewOffer()
}
