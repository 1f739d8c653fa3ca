package main

import (
	"errors"
	"fmt"
	"slices"

	"github.com/spf13/cobra"

	"github.com/skipstone-net/skipstone/internal/base/paste"
	"github.com/skipstone-net/skipstone/internal/protocol/steward"
)

func stewardCommand() *cobra.Command {
	var path string
	create := &cobra.Command{Use: "init", Short: "Make a steward's key, and print its public half", Args: cobra.NoArgs, RunE: func(c *cobra.Command, _ []string) error {
		key, err := steward.NewKey(path)
		if err == nil {
			fmt.Fprintln(c.OutOrStdout(), key.Public())
		}
		return err
	}}
	c := group("steward", "Keep one of the offline keys that govern a network", create, signCommand(&path))
	c.PersistentFlags().StringVar(&path, "key", "", "the `FILE` of the private key; its log is kept beside it")
	c.PersistentPreRunE = func(child *cobra.Command, _ []string) error {
		if path == "" && child != c {
			return errors.New("give --key, the file of the steward's key")
		}
		return nil
	}
	return c
}

func signCommand(path *string) *cobra.Command {
	var yes, twice bool
	c := &cobra.Command{
		Use: "sign REQUEST...", Short: "Say what requests ask, and sign them", Args: cobra.MinimumNArgs(1),
		Long: `Give the requests as text, in files, or - for standard input. This needs no network. It prints a
signature for each, to send to the network's operator, and refuses any that contradicts the key's log.`,
	}
	c.RunE = func(c *cobra.Command, args []string) error {
		if !yes && slices.Contains(args, "-") {
			return errors.New("standard input cannot bring both the request and your answer: give a file, or --yes")
		}
		text, err := paste.Arguments(args, c.InOrStdin(), steward.MaxText, "skiprequest1")
		if err != nil {
			return err
		}
		requests, err := steward.ParseRequests(text)
		if err != nil {
			return err
		}
		s, err := steward.Open(*path)
		if err != nil {
			return err
		}
		defer s.Close()
		s.Twice = twice
		var refusals []error
		for _, r := range requests {
			words, err := s.Consider(r)
			fmt.Fprint(c.ErrOrStderr(), words)
			if err != nil {
				refusals = append(refusals, err)
			}
		}
		if len(refusals) == len(requests) {
			return errors.Join(refusals...)
		} else if len(refusals) > 0 {
			fmt.Fprintf(c.ErrOrStderr(), "%d more will not be signed; the reasons follow.\n", len(refusals))
		}
		if !yes && !ask(c, "Labels are the authority's word, and a thief of its key can make requests too. Have you checked each ID with the operator, and do you sign?") {
			return errors.Join(append(refusals, errors.New("nothing is signed"))...)
		}
		signatures, err := s.Commit()
		for _, signature := range signatures {
			fmt.Fprintln(c.OutOrStdout(), signature)
		}
		return errors.Join(append(refusals, err)...)
	}
	c.Flags().BoolVarP(&yes, "yes", "y", false, "do not ask")
	c.Flags().BoolVar(&twice, "twice", false, "sign an amendment although another with its number has been signed, which could fork the network")
	return c
}
