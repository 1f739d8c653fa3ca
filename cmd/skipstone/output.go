package main

import (
	"bufio"
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"strings"
	"text/tabwriter"
	"time"
	"unicode/utf16"

	"github.com/spf13/cobra"

	"github.com/skipstone-net/skipstone/internal/base/paste"
)

// This file prints what may hold users' text, so that a terminal only shows it.

type table struct{ *tabwriter.Writer }

func newTable(w io.Writer, headings ...string) table {
	t := table{tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)}
	t.row(headings...)
	return t
}

func (t table) row(cells ...string) {
	for i, cell := range cells {
		cells[i] = cmp.Or(paste.Inert(cell), "-")
	}
	fmt.Fprintln(t, strings.Join(cells, "\t"))
}

func stamp(t time.Time) string { return t.UTC().Format(time.RFC3339) }

func jsonFlag(c *cobra.Command) *bool { return c.Flags().Bool("json", false, "print JSON") }

// printJSON also escapes the controls that JSON allows as they are.
func printJSON[T any](c *cobra.Command, value T) error {
	raw, err := json.Marshal(value)
	if err != nil {
		return err
	}
	var text strings.Builder
	for _, r := range string(raw) {
		if !paste.Active(r) {
			text.WriteRune(r)
			continue
		}
		for _, unit := range utf16.AppendRune(nil, r) {
			fmt.Fprintf(&text, `\u%04x`, unit)
		}
	}
	_, err = fmt.Fprintln(c.OutOrStdout(), &text)
	return err
}

// ask reports whether the answer on standard input is yes.
func ask(c *cobra.Command, question string) bool {
	fmt.Fprint(c.ErrOrStderr(), question+" [y/N] ")
	answers := make(chan string, 1)
	go func() {
		line, _ := bufio.NewReader(c.InOrStdin()).ReadString('\n')
		answers <- strings.ToLower(strings.TrimSpace(line))
	}()
	select {
	case answer := <-answers:
		return answer == "y" || answer == "yes"
	case <-c.Context().Done(): // main has taken Ctrl-C over
		return false
	}
}
