package console_test

import (
	"bytes"
	"cmp"
	"encoding/json"
	"flag"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/cmd/skipstone/internal/console"
	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

var screenshots = flag.String("screenshots", "", "a folder, by its full path, for pictures of the pages")

// A visit is one of tools/browse.
type visit struct {
	name                            string
	URL, Search, Script, Screenshot string
	Width, Height                   int
	Dark, Colourless                bool
	want                            []string
}

const inspect = `JSON.stringify({
	Text: document.body.innerText,
	Overflows: document.documentElement.scrollWidth > innerWidth,
	Styled: getComputedStyle(document.querySelector("main")).display == "grid",
	Foreign: document.querySelectorAll("script, img, iframe, link, [onerror]").length,
	Ring: document.querySelector(".ring").getBoundingClientRect().width,
	FirstSteps: document.querySelector("#start")?.getBoundingClientRect().bottom ?? 0,
})`

func TestInChromium(t *testing.T) {
	if _, err := exec.LookPath("chromium"); err != nil {
		t.Skip("this needs chromium")
	}
	attacked := madeUp(5, hostile, strings.Repeat("W", 200), "")
	for i := range attacked.census.Members {
		attacked.census.Members[i].Label, attacked.census.Members[i].Version = hostile, strings.Repeat("v", 64)
		attacked.census.Members[i].Informed = false // which puts the label into a problem
	}
	small := serve(t, madeUp(12, "City Archive", "National Library", "Maritime Museum"), console.Access{})
	large := serve(t, madeUp(10_000, "North", "North", "North", "South", "South", "East", "West", "Coast", "Hills", "Lakes", "Plains", ""), console.Access{})
	evil := serve(t, attacked, console.Access{})
	public := madeUp(0)
	public.census.Private = false
	empty := serve(t, public, console.Access{})
	full := serve(t, madeUp(48, strings.Split("abcdefghijklmnopqrstuvwxyzαβγ", "")...), console.Access{})
	visits := []visit{
		{name: "empty", URL: empty, Width: 1024, Height: 500, want: []string{"This network is public", "Nobody has joined yet"}},
		{name: "empty-phone", URL: empty, Width: 360},
		{name: "full", URL: full, Width: 1280, want: []string{"48 node-000", "(AC)"}},
		{name: "small", URL: small, Width: 1280, want: []string{"needs attention", "Maritime Museum", "33.3%", "silent", "expiring", "admitted", "1 node-00000 (A)"}},
		{name: "small-phone", URL: small, Width: 360, Dark: true},
		{name: "large", URL: large, Width: 1280, want: []string{"1 to 50 of 10000"}},
		{name: "large-colourless", URL: large, Width: 1000, Colourless: true},
		{name: "large-phone-searched", URL: large, Width: 320, Search: "node-04242", want: []string{"1 to 1 of 1", peerID(4242).String()}},
		{name: "hostile", URL: evil, Width: 1280, Search: `"><script>` + "x", want: []string{"Nobody matches"}},
		{name: "hostile-phone", URL: evil, Width: 360, want: []string{"<script>document.title='run'</script>{{.}}\\u202e\\x1b[2J\\n"}},
	}
	for i := range visits {
		if visits[i].Script = inspect; *screenshots != "" {
			visits[i].Screenshot = filepath.Join(*screenshots, visits[i].name+".png")
		}
	}
	browse := exec.CommandContext(t.Context(), "go", "run", "./browse")
	browse.Dir, browse.Stdin, browse.Stderr = "../../../../tools", bytes.NewReader(rig.Must(json.Marshal(visits))), os.Stderr
	printed, err := browse.Output()
	rig.Check(t, err)
	var outcomes []struct {
		Value                string
		Requests, Complaints []string
	}
	rig.Check(t, json.Unmarshal(printed, &outcomes))
	for i, v := range visits {
		t.Run(v.name, func(t *testing.T) {
			var page struct {
				Text              string
				Overflows, Styled bool
				Foreign           int
				Ring, FirstSteps  float64
			}
			rig.Check(t, json.Unmarshal([]byte(outcomes[i].Value), &page))
			rig.Contains(t, page.Text, v.want...)
			rig.Equal(t, "it scrolls sideways", page.Overflows, false)
			rig.Equal(t, "the policy lets its style through", page.Styled, true)
			rig.Equal(t, "elements that a label has made", page.Foreign, 0)
			rig.Equal(t, "the ring is large enough to read", page.Ring > 250, true)
			rig.Equal(t, "the first steps need no scrolling", page.FirstSteps <= float64(cmp.Or(v.Height, 900)), true)
			rig.Equal(t, "the browser's complaints", strings.Join(outcomes[i].Complaints, "\n"), "")
			rig.Equal(t, "requests were seen", len(outcomes[i].Requests) > 0, true)
			for _, url := range outcomes[i].Requests {
				rig.Equal(t, url+" is the console's", strings.HasPrefix(url, v.URL+"/") || v.Colourless && strings.HasPrefix(url, "data:"), true) // the latter is the browser's own filter
			}
		})
	}
}
