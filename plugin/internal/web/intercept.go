// Package web mends what boxo's HTTP handlers do with ranges, and keeps other sites' pages
// from reading a private network.
package web

import (
	"bufio"
	"errors"
	"maps"
	"net"
	"net/http"
)

var errDiscarded = errors.New("the answer has been discarded")

// Intercept serves a request, but first shows the answer's status and header to review, which
// may change the header. If review returns false, so does Intercept, and w is left untouched.
func Intercept(w http.ResponseWriter, r *http.Request, next http.Handler, review func(status int, h http.Header) bool) (sent bool) {
	i := &interceptor{w: w, header: w.Header().Clone(), review: review}
	next.ServeHTTP(i, r)
	i.WriteHeader(http.StatusOK) // a handler need not write at all
	return i.sent
}

type interceptor struct {
	w              http.ResponseWriter
	header         http.Header
	review         func(int, http.Header) bool
	reviewed, sent bool
}

func (i *interceptor) Header() http.Header {
	if i.sent {
		return i.w.Header() // for trailers
	}
	return i.header
}

func (i *interceptor) WriteHeader(status int) {
	if i.reviewed || status < http.StatusOK { // an interim answer is optional
		return
	}
	i.reviewed, i.sent = true, i.review(status, i.header)
	if i.sent {
		clear(i.w.Header())
		maps.Copy(i.w.Header(), i.header)
		i.w.WriteHeader(status)
	}
}

func (i *interceptor) Write(p []byte) (int, error) {
	i.WriteHeader(http.StatusOK)
	if !i.sent {
		return 0, errDiscarded
	}
	return i.w.Write(p)
}

func (i *interceptor) Flush() {
	i.WriteHeader(http.StatusOK)
	if i.sent {
		_ = http.NewResponseController(i.w).Flush() // the next write fails too
	}
}

// Hijack is how the gateway cuts an answer short, and how its proxy upgrades a connection.
func (i *interceptor) Hijack() (net.Conn, *bufio.ReadWriter, error) {
	i.reviewed, i.sent = true, true
	return http.NewResponseController(i.w).Hijack()
}
