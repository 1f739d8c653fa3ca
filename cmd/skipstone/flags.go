package main

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/spf13/pflag"

	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/protocol/cert"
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

type duration time.Duration

func durationFlag(flags *pflag.FlagSet, d *time.Duration, name string, value time.Duration, usage string) {
	*d = value
	flags.Var((*duration)(d), name, usage)
}

func (*duration) Type() string { return "duration" }

func (d *duration) String() string {
	if days := time.Duration(*d) / (24 * time.Hour); days > 1 && time.Duration(*d)%(24*time.Hour) == 0 {
		return fmt.Sprintf("%dd", days)
	}
	return time.Duration(*d).String()
}

func (d *duration) Set(text string) error {
	value, err := paste.Duration(text)
	*d = duration(value)
	return err
}

type share float64

func shareFlag(flags *pflag.FlagSet, s *float64, name string, value float64, usage string) {
	*s = value
	flags.Var((*share)(s), name, usage)
}

func (*share) Type() string     { return "share" }
func (s *share) String() string { return fmt.Sprint(float64(*s)) }

func (s *share) Set(text string) error {
	value, err := paste.Share(text)
	*s = share(value)
	return err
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
	durationFlag(flags, &p.Epoch, "epoch", p.Epoch, "how long an identity key lasts")
	flags.IntVar(&p.IntroductionGroups, "introduction-groups", p.IntroductionGroups, "the last join group whose members are introduction points")
}
