package web_test

import (
	"io"
	"net/http"
	"net/http/httptest"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
	"github.com/skipstone-net/skipstone/plugin/internal/web"
)

func guarded(private *bool, named ...string) func(method, host, header, value string) *httptest.ResponseRecorder {
	handler := web.Guard{
		Private: func() bool { return *private },
		Origins: web.NamedOrigins(map[string][]string{"access-control-allow-origin": named}),
		Hosts:   func() []string { return []string{"gateway.example:8080", "*.wild.example"} },
	}.Wrap(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		w.Header().Set("Access-Control-Allow-Origin", "*")
		if r.Method == http.MethodGet {
			_, _ = io.WriteString(w, "content")
		}
	}))
	return func(method, host, header, value string) *httptest.ResponseRecorder {
		request, answer := httptest.NewRequest(method, "/", nil), httptest.NewRecorder()
		request.Host = host
		request.Header.Set(header, value)
		handler.ServeHTTP(answer, request)
		return answer
	}
}

func TestOnlyNamedSitesRead(t *testing.T) {
	private := true
	ask := guarded(&private, "*", "null", "HTTPS://App.example:443/, http://localhost:3000")
	for origin, named := range map[string]bool{
		"https://app.example": true, "http://localhost:3000": true,
		"http://app.example": false, "https://app.example.other.example": false, "http://localhost:3001": false, "null": false, "*": false,
	} {
		want := map[bool]string{true: origin}[named]
		for _, method := range []string{http.MethodGet, http.MethodOptions} {
			rig.Equal(t, method+" from "+origin, ask(method, "127.0.0.1", "Origin", origin).Header().Get("Access-Control-Allow-Origin"), want)
		}
		embedded := ask(http.MethodGet, "127.0.0.1", "Referer", origin+"/page").Header()
		rig.Equal(t, origin+" may embed", embedded.Get("Cross-Origin-Resource-Policy") == "", named)
	}
	private = false
	rig.Equal(t, "in public", ask(http.MethodGet, "any.example", "Origin", "null").Header().Get("Access-Control-Allow-Origin"), "*")
}

func TestAReboundNameIsRefused(t *testing.T) {
	private := true
	ask := guarded(&private, "https://app.example")
	for host, own := range map[string]bool{
		"127.0.0.1:8080": true, "[::1]:8080": true, "192.0.2.1": true, "LocalHost.:8080": true, "bafy.ipfs.localhost:8080": true, "": true,
		"gateway.example": true, "bafy.ipfs.gateway.example": true, "a.wild.example": true, "app.example:8080": true,
		"other.example:8080": false, "localhost.other.example": false, "127.0.0.1.other.example": false, "notlocalhost": false,
		"mygateway.example": false, "user.app.example": false,
	} {
		answer := ask(http.MethodGet, host, "X-Forwarded-Host", "localhost")
		rig.Equal(t, host+" is served", answer.Body.String() == "content", own)
		rig.Equal(t, host+" is refused", answer.Code == http.StatusForbidden, !own)
	}
}

func TestNoOtherSiteFramesAPage(t *testing.T) {
	handler := web.Guard{Private: func() bool { return true }, Origins: []string{"https://app.example"}}.Wrap(http.NotFoundHandler())
	for _, c := range []struct {
		from, as string
		refused  bool
	}{{"other", "iframe", true}, {"other", "object", true}, {"other", "document", false}, {"app", "iframe", false}} {
		request, answer := httptest.NewRequest(http.MethodGet, "http://127.0.0.1/", nil), httptest.NewRecorder()
		request.Header = http.Header{"Sec-Fetch-Site": {"cross-site"}, "Sec-Fetch-Dest": {c.as}, "Referer": {"https://" + c.from + ".example/"}}
		handler.ServeHTTP(answer, request)
		rig.Equal(t, c.from+" as "+c.as, answer.Code == http.StatusForbidden, c.refused)
		if !c.refused {
			rig.Equal(t, "who may frame", answer.Header().Get("Content-Security-Policy"), "frame-ancestors 'self' https://app.example")
		}
	}
}
