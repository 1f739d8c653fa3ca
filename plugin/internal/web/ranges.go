package web

import (
	"context"
	"net/http"
	"strings"
)

// SoundRanges has a gateway answer a request for ranges with the first of them, or with the
// whole file.
//
// Boxo's seeks to the first range before it knows whether that will be honoured. If it is not,
// as with a stale If-Range, the rest of the file would pass for all of it. Boxo also fails for
// ranges that are valid, such as more last bytes than there are. Such requests are served again
// without their range.
func SoundRanges(gateway http.Handler) http.Handler {
	return http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
		ranges := r.Header.Get("Range")
		if ranges == "" {
			gateway.ServeHTTP(w, r)
			return
		}
		ctx, cancel := context.WithCancel(r.Context())
		defer cancel()
		first, _, several := strings.Cut(ranges, ",")
		part := r.Clone(ctx)
		part.Header.Set("Range", first)
		sent := Intercept(w, part, gateway, func(status int, _ http.Header) bool {
			again := status == http.StatusOK || status == http.StatusBadRequest || status == http.StatusInternalServerError ||
				status == http.StatusRequestedRangeNotSatisfiable && (several || !strings.HasPrefix(first, "bytes="))
			if again {
				cancel()
			}
			return !again
		})
		if !sent {
			whole := r.Clone(r.Context())
			whole.Header.Del("Range")
			gateway.ServeHTTP(w, whole)
		}
	})
}
