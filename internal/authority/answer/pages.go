package answer

import (
	"context"

	"github.com/libp2p/go-libp2p/core/peer"
	"google.golang.org/protobuf/types/known/emptypb"

	"github.com/skipstone-net/skipstone/internal/authority/registry"
	"github.com/skipstone-net/skipstone/internal/authority/serve"
	"github.com/skipstone-net/skipstone/internal/authority/storage"
	"github.com/skipstone-net/skipstone/internal/base/frame"
	"github.com/skipstone-net/skipstone/internal/protocol/roster"
	wirepb "github.com/skipstone-net/skipstone/internal/protocol/wire/pb"
)

// TakeBack takes a page from anyone, since we have signed it ourselves.
func (r *Responder) TakeBack(ctx context.Context, call *serve.Call) error {
	var page wirepb.Signed
	if err := frame.Read(call.Stream, serve.MaxRequest, &page); err != nil {
		return err
	}
	done, err := call.Wait(ctx, &page)
	if err != nil {
		return err
	}
	defer done()
	if err := r.publisher.Overtake(&page); err != nil {
		return err
	}
	var signers []peer.ID
	err = r.server.View(func(tx *storage.Tx) error {
		signers = registry.LostSigners(tx)
		return nil
	})
	if err != nil {
		return err
	}
	for _, signer := range signers {
		opened, forged := roster.OpenPage(signer, &page)
		if forged != nil {
			continue
		}
		err := r.server.UpdateInBatch(func(tx *storage.Tx) error {
			changed, vacated, err := registry.RecallEndings(tx, opened.Endings)
			for _, key := range vacated {
				r.relays.Touch(tx, key)
			}
			if changed {
				tx.After(r.publisher.Review)
			}
			return err
		})
		if err != nil {
			r.server.Complain("cannot take back who has left", err)
			return err
		}
	}
	return frame.Write(call.Stream, &emptypb.Empty{})
}
