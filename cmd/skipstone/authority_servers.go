package main

import (
	"cmp"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"unicode"

	manet "github.com/multiformats/go-multiaddr/net"
	"github.com/spf13/cobra"

	"github.com/skipstone-net/skipstone/internal/authority"
)

const etcdPort = "2379"

func (d *authorityDir) replicate() *cobra.Command {
	var given authority.Etcd
	c := &cobra.Command{
		Use: "replicate --etcd URL[,URL...]", Short: "Move the state into etcd, for several servers to share", Args: cobra.NoArgs,
		Long: `The folder keeps the authority's key, and every command works on it as before. A server that
is running follows by itself. Run this again to give a folder other URLs or TLS files.`,
	}
	c.RunE = func(c *cobra.Command, _ []string) error {
		e, exposed, err := tidyEtcd(given)
		if err == nil {
			err = authority.Replicate(d.path, e)
		}
		if err != nil {
			return err
		}
		if exposed {
			fmt.Fprintln(c.ErrOrStderr(), "Warning: whoever can write to etcd can invite members. Have etcd demand client certificates, and give --etcd-cert and --etcd-key.")
		}
		fmt.Fprintf(c.OutOrStdout(), "The state is in etcd, at %s. Add servers with `skipstone authority add-server`.\n", strings.Join(e.Endpoints, ","))
		return nil
	}
	c.Flags().StringArrayVar(&given.Endpoints, "etcd", nil, "the client `URL`s of etcd's members, with commas between")
	c.Flags().StringVar(&given.CA, "etcd-ca", "", "the PEM `FILE` of the authority that has signed etcd's certificates")
	c.Flags().StringVar(&given.Cert, "etcd-cert", "", "the PEM `FILE` of this server's client certificate")
	c.Flags().StringVar(&given.Key, "etcd-key", "", "the PEM `FILE` of that certificate's key")
	return c
}

// tidyEtcd completes URLs and paths, and reports whether etcd is beyond this machine and may be open to anyone.
func tidyEtcd(given authority.Etcd) (e authority.Etcd, exposed bool, err error) {
	e, scheme := authority.Etcd{CA: given.CA, Cert: given.Cert, Key: given.Key}, ""
	if (e.Cert == "") != (e.Key == "") {
		return e, false, errors.New("give --etcd-cert and --etcd-key together")
	}
	for _, path := range []*string{&e.CA, &e.Cert, &e.Key} {
		if *path == "" {
			continue
		} else if _, err := os.Stat(*path); err != nil {
			return e, false, err
		} else if *path, err = filepath.Abs(*path); err != nil {
			return e, false, err
		}
		scheme = "https"
	}
	for _, text := range strings.FieldsFunc(strings.Join(given.Endpoints, ","), func(r rune) bool { return r == ',' || unicode.IsSpace(r) }) {
		if !strings.Contains(text, "://") {
			text = cmp.Or(scheme, "http") + "://" + text
		}
		u, err := url.Parse(text)
		if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" || u.User != nil || strings.Trim(u.Path, "/") != "" {
			return e, false, errors.New("--etcd takes URLs such as https://etcd-1.example.org:2379, with no user or path") // one may hold a password
		} else if scheme = cmp.Or(scheme, u.Scheme); u.Scheme != scheme {
			return e, false, fmt.Errorf("--etcd has %s: all URLs must begin alike, and with https if there are TLS files", u)
		}
		e.Endpoints = append(e.Endpoints, scheme+"://"+net.JoinHostPort(u.Hostname(), cmp.Or(u.Port(), etcdPort)))
		exposed = exposed || e.Cert == "" && u.Hostname() != "localhost" && !net.ParseIP(u.Hostname()).IsLoopback()
	}
	if len(e.Endpoints) == 0 {
		return e, false, errors.New("give --etcd, the client URLs of etcd's members")
	}
	return e, exposed, nil
}

func (d *authorityDir) addServer() *cobra.Command {
	var given settingsFlags
	var out string
	c := d.command("add-server --listen ADDR --out DIR", "Write the folder of one more server, and announce its address", 0, func(c *cobra.Command, a *authority.Authority, _ []string) error {
		s, err := given.over(c.Flags(), authority.Settings{})
		switch {
		case err != nil:
			return err
		case out == "" || len(s.Listen) == 0:
			return errors.New("give --listen, where the new server is to listen, and --out, a folder for it")
		case len(s.Announce) == 0 && slices.ContainsFunc(s.Listen, manet.IsIPUnspecified):
			return errors.New("give --announce too: this machine cannot know the other's addresses")
		}
		added, err := a.AddServer(out, s)
		if err != nil {
			return err
		}
		fmt.Fprintf(c.OutOrStdout(), "Added server %s, at %v. Its folder holds the authority's key: move it safely, and run `skipstone authority serve` on it.\n", added.ID, added.Addrs)
		return nil
	})
	given.addAddresses(c.Flags(), "")
	c.Flags().StringVar(&out, "out", "", "the new server's `DIR`")
	return c
}

func (d *authorityDir) removeServer() *cobra.Command {
	return d.command("remove-server ID", "Stop another server, and announce it no more", 1, func(c *cobra.Command, a *authority.Authority, args []string) error {
		id := strings.ToLower(strings.Trim(args[0], " ,"))
		if err := a.RemoveServer(id); err != nil {
			return err
		}
		fmt.Fprintf(c.OutOrStdout(), "Removed server %s. Its folder still holds the authority's key: destroy it, or treat the key as stolen.\n", id)
		return nil
	})
}
