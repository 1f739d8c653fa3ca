package delegated_test

import (
	"context"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"

	"github.com/ipfs/go-cid"
	routinghelpers "github.com/libp2p/go-libp2p-routing-helpers"
	"github.com/libp2p/go-libp2p/core/peer"

	"github.com/skipstone-net/skipstone/plugin/internal/delegated"
)

type emptyNetwork struct{ routinghelpers.Null }

func (emptyNetwork) FindProviders(context.Context, cid.Cid, int, func(peer.AddrInfo)) error {
	return nil
}

func TestTheAPIFollowsItsSpecification(t *testing.T) {
	api := delegated.Handler(emptyNetwork{})
	_, id := identity()
	name := peer.ToCid(id).String()
	for call, want := range map[string]int{
		"GET providers/" + block.String():     http.StatusOK,
		"GET peers/" + name:                   http.StatusOK,
		"GET ipns/" + name:                    http.StatusOK,
		"PUT ipns/" + name:                    http.StatusNotAcceptable,
		"OPTIONS providers/" + block.String(): http.StatusNoContent,
		"OPTIONS ipns/" + name:                http.StatusNoContent,
		"GET dht/closest/peers/" + name:       http.StatusNotImplemented,
		"PUT providers/":                      http.StatusNotImplemented,
		"PUT providers":                       http.StatusNotImplemented,
		"POST peers/" + name:                  http.StatusNotImplemented,
		"HEAD peers/" + name:                  http.StatusNotImplemented,
		"DELETE ipns/" + name:                 http.StatusNotImplemented,
		"GET providers/nonsense":              http.StatusBadRequest,
		"GET unknown":                         http.StatusBadRequest,
	} {
		method, path, _ := strings.Cut(call, " ")
		answer := httptest.NewRecorder()
		api.ServeHTTP(answer, httptest.NewRequest(method, "/routing/v1/"+path, nil))
		h := answer.Header()
		if answer.Code != want || h.Get("Access-Control-Allow-Origin") != "*" || h.Get("Access-Control-Allow-Methods") != "GET, PUT, OPTIONS" {
			t.Errorf("%s: status %d and not %d, or no CORS in %v", call, answer.Code, want, h)
		}
	}
}
