package main

import (
	"fmt"
	"slices"
	"strings"

	ma "github.com/multiformats/go-multiaddr"
	"github.com/spf13/pflag"

	"github.com/skipstone-net/skipstone/authority/cert"
)

// A choice is a flag with a few allowed words, of which the first is the default.
type choice struct {
	words []string
	set   func(word string)
	value string
}

func choiceFlag(flags *pflag.FlagSet, name, usage string, set func(string), words ...string) {
	set(words[0])
	flags.Var(&choice{words, set, words[0]}, name, usage)
}

func (c *choice) String() string { return c.value }
func (c *choice) Type() string   { return strings.Join(c.words, "|") }

func (c *choice) Set(word string) error {
	if !slices.Contains(c.words, word) {
		return fmt.Errorf("choose from %s", strings.Join(c.words, ", "))
	}
	c.value = word
	c.set(word)
	return nil
}

// addrList is a flag that may be repeated. An empty value adds nothing.
type addrList []ma.Multiaddr

func (l *addrList) String() string { return strings.Trim(fmt.Sprint(*l), "[]") }
func (*addrList) Type() string     { return "multiaddr" }

func (l *addrList) Set(text string) error {
	if text = strings.TrimSpace(text); text == "" {
		return nil
	}
	addr, err := ma.NewMultiaddr(text)
	if err != nil {
		return fmt.Errorf("it is not a multiaddr such as /ip4/192.0.2.1/tcp/4100: %w", err)
	}
	*l = append(*l, addr)
	return nil
}

func shapeFlags(flags *pflag.FlagSet, p *cert.Params) {
	*p = cert.DefaultParams()
	flags.IntVar(&p.K, "k", p.K, "redundancy: paths at each hop, and owners of each key")
	flags.IntVar(&p.Alphabet, "alphabet", p.Alphabet, "values of each digit of a membership vector")
}

func paramsFlags(flags *pflag.FlagSet, p *cert.Params) {
	shapeFlags(flags, p)
	choiceFlag(flags, "keys", "whether keys are assigned, or named in invitations", func(w string) { p.NamedKeys = w == "named" }, "assigned", "named")
	choiceFlag(flags, "admission", "whether newcomers need an invitation of their own, or may ask for a vote", func(w string) { p.OpenAdmission = w == "open" }, "invite", "open")
	flags.IntVar(&p.Registrars, "registrars", p.Registrars, "members that judge a newcomer to an open network")
	flags.IntVar(&p.PerAddress, "per-address", p.PerAddress, "members that may join an open network from one address")
	flags.DurationVar(&p.Epoch, "epoch", p.Epoch, "how long an identity key lasts")
	flags.IntVar(&p.IntroductionGroups, "introduction-groups", p.IntroductionGroups, "the last join group whose members are introduction points")
}
