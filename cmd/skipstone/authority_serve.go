package main

import (
	"cmp"
	"errors"
	"fmt"
	"io"
	"net"
	"net/http"
	"path/filepath"
	"strings"
	"sync/atomic"
	"time"
	"unicode/utf8"

	ma "github.com/multiformats/go-multiaddr"
	"github.com/prometheus/client_golang/prometheus/promhttp"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/skipstone-net/skipstone/cmd/skipstone/internal/console"
	"github.com/skipstone-net/skipstone/cmd/skipstone/internal/health"
	"github.com/skipstone-net/skipstone/internal/authority"
	"github.com/skipstone-net/skipstone/internal/base/paste"
)

const (
	minPassword     = 12   // characters
	maxPasswordFile = 4096 // bytes
)

type consoleFlags struct {
	address, passwordFile string
	hosts                 []string
}

// A watched authority remembers why it has stopped serving, for the console.
type watched struct {
	*authority.Authority
	stopped atomic.Pointer[error]
}

func (w *watched) Stopped() error { return *cmp.Or(w.stopped.Load(), new(error)) }

func (d *authorityDir) serve() *cobra.Command {
	var metricsAddr string
	var page consoleFlags
	c := d.command("serve", "Answer members until interrupted", 0, func(c *cobra.Command, a *authority.Authority, _ []string) error {
		// These come first, so that a mistake in a flag is not found after members have been answered.
		if err := checkServeFlags(c.Flags()); err != nil {
			return err
		}
		source := &watched{Authority: a}
		if page.address != "" {
			web, err := page.serve(source, d.path, c.ErrOrStderr())
			if err != nil {
				return fmt.Errorf("--console: %w", err)
			}
			defer web.Close()
		}
		if metricsAddr != "" {
			web, err := serveMetrics(metricsAddr)
			if err != nil {
				return fmt.Errorf("--metrics: %w", err)
			}
			defer web.Close()
		}
		return a.Run(c.Context(), func(listening []ma.Multiaddr, stopped error) {
			source.stopped.Store(&stopped)
			if stopped != nil {
				fmt.Fprintf(c.ErrOrStderr(), "Not serving for now, since %v.\n", stopped)
			} else {
				fmt.Fprintf(c.ErrOrStderr(), "The authority of network %s is listening on %v.\n", a.Network(), listening)
			}
		})
	})
	c.Flags().StringVar(&metricsAddr, "metrics", "", "serve Prometheus metrics at this `HOST:PORT`")
	c.Flags().StringVar(&page.address, "console", "", "serve a read-only page of the network's state at this `HOST:PORT`")
	c.Flags().StringVar(&page.passwordFile, "console-password-file", "", "a `FILE` with the console's password, which it needs beyond loopback")
	c.Flags().StringSliceVar(&page.hosts, "console-host", nil, "a further `NAME` by which browsers reach the console; may be repeated")
	return c
}

// checkServeFlags refuses a flag that would do nothing, as when its value is a shell variable that is not set.
func checkServeFlags(flags *pflag.FlagSet) (err error) {
	flags.Visit(func(f *pflag.Flag) {
		switch value := f.Value.String(); {
		case value == "" || value == "[]":
			err = fmt.Errorf("--%s is empty: give it a value, or leave it out", f.Name)
		case strings.HasPrefix(f.Name, "console-") && !flags.Changed("console"):
			err = fmt.Errorf("--%s is for the console: give --console too, or leave it out", f.Name)
		}
	})
	return err
}

// webAddress takes a port alone to be on loopback, and :PORT to be on every interface.
func webAddress(text string) (addr *net.TCPAddr, host string, err error) {
	e, err := paste.ParseEndpoint(text)
	if err != nil || !e.HasPort {
		return nil, "", fmt.Errorf("%q is not HOST:PORT, such as 127.0.0.1:8080", text)
	}
	if !strings.Contains(text, ":") {
		e.Host = cmp.Or(e.Host, "127.0.0.1")
	}
	addr, err = net.ResolveTCPAddr("tcp", e.String())
	return addr, e.Host, err
}

func serveMetrics(address string) (io.Closer, error) {
	addr, _, err := webAddress(address)
	if err != nil {
		return nil, err
	}
	l, err := net.ListenTCP("tcp", addr)
	if err != nil {
		return nil, err
	}
	return serveHTTP(l, promhttp.Handler()), nil
}

func serveHTTP(l net.Listener, h http.Handler) io.Closer {
	s := &http.Server{Handler: h, ReadTimeout: 30 * time.Second, WriteTimeout: time.Minute, IdleTimeout: time.Minute, MaxHeaderBytes: 32 << 10}
	go func() { _ = s.Serve(l) }()
	return s
}

func (f consoleFlags) serve(source console.Source, dir string, progress io.Writer) (io.Closer, error) {
	dir, err := filepath.Abs(dir) // the page's commands are run from anywhere
	if err != nil {
		return nil, err
	}
	password, err := f.password()
	if err != nil {
		return nil, err
	}
	for _, name := range f.hosts {
		if e, err := paste.ParseEndpoint(name); err != nil || e.Host == "" {
			return nil, fmt.Errorf("--console-host is %q: give only the name, such as console.example.org", name)
		}
	}
	addr, host, err := webAddress(f.address)
	if err != nil {
		return nil, err
	}
	if !addr.IP.IsLoopback() {
		if password == "" {
			return nil, errors.New("beyond loopback the console needs a password: give --console-password-file, or listen on 127.0.0.1")
		}
		fmt.Fprintln(progress, "Warning: the console speaks plain HTTP, so its password and contents can be read on the way. Put TLS or a tunnel in front of it.")
	}
	l, err := net.ListenTCP("tcp", addr)
	if err != nil {
		return nil, err
	}
	at := *l.Addr().(*net.TCPAddr)
	if at.IP.IsUnspecified() {
		at.IP = net.IPv4(127, 0, 0, 1)
	}
	fmt.Fprintf(progress, "The console is at http://%s/\n", &at)
	return serveHTTP(l, console.New(source, health.Folder(dir), console.Access{Hosts: append(f.hosts, host), Password: password})), nil
}

func (f consoleFlags) password() (string, error) {
	if f.passwordFile == "" {
		return "", nil
	}
	raw, err := paste.ReadFile(f.passwordFile, maxPasswordFile)
	if err != nil {
		return "", err
	}
	password := strings.TrimSpace(paste.Text(raw))
	if utf8.RuneCountInString(password) < minPassword || strings.Contains(password, "\n") {
		return "", fmt.Errorf("%s must hold one line, with a password of at least %d characters", f.passwordFile, minPassword)
	}
	if strings.ContainsAny(password, "\x00\ufffd") { // which no browser would send
		return "", fmt.Errorf("%s is not text in UTF-8: save it in that encoding", f.passwordFile)
	}
	return password, nil
}
