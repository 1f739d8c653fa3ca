// Command browse loads pages in Chromium, and prints as JSON what a test wants to know of them.
// It has a module of its own, which keeps its dependencies out of the product's.
package main

import (
	"cmp"
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"os"
	"sync"
	"time"

	"github.com/chromedp/cdproto/emulation"
	cdplog "github.com/chromedp/cdproto/log"
	"github.com/chromedp/cdproto/network"
	"github.com/chromedp/chromedp"
)

// Standard input is a list of visits.
type visit struct {
	URL           string
	Width, Height int64
	// Search, unless empty, is typed into the page's search field and sent.
	Search string
	// Script is evaluated on the page that results.
	Script string
	// Screenshot, unless empty, names the file for one.
	Screenshot       string
	Dark, Colourless bool
}

type outcome struct {
	// Value is the text that the script has given.
	Value string
	// Requests are all the URLs that the page asked for, and Complaints what the browser logged.
	Requests, Complaints []string
}

func main() {
	if err := run(); err != nil {
		fmt.Fprintln(os.Stderr, err)
		os.Exit(1)
	}
}

func run() error {
	var visits []visit
	if err := json.NewDecoder(os.Stdin).Decode(&visits); err != nil {
		return err
	}
	ctx, cancel := context.WithTimeout(context.Background(), 3*time.Minute)
	defer cancel()
	// The sandbox does not start as root, and the pages are our own. No name resolves, so
	// that the browser calls nobody.
	ctx, cancel = chromedp.NewExecAllocator(ctx, append(chromedp.DefaultExecAllocatorOptions[:], chromedp.NoSandbox, chromedp.DisableGPU,
		chromedp.Flag("no-proxy-server", true), chromedp.Flag("host-resolver-rules", "MAP * ~NOTFOUND, EXCLUDE 127.0.0.1"))...)
	defer cancel()

	var mu sync.Mutex
	var seen outcome
	ctx, cancel = chromedp.NewContext(ctx, chromedp.WithListener(func(event any) {
		mu.Lock()
		defer mu.Unlock()
		switch e := event.(type) {
		case *network.EventRequestWillBeSent:
			seen.Requests = append(seen.Requests, e.Request.URL)
		case *cdplog.EventEntryAdded:
			seen.Complaints = append(seen.Complaints, e.Entry.Text)
		}
	}))
	defer cancel()
	var outcomes []outcome
	for _, v := range visits {
		value, err := v.pay(ctx)
		if err != nil {
			return fmt.Errorf("%s: %w", v.URL, err)
		}
		mu.Lock()
		seen.Value = value
		outcomes, seen = append(outcomes, seen), outcome{}
		mu.Unlock()
	}
	return json.NewEncoder(os.Stdout).Encode(outcomes)
}

func (v visit) pay(ctx context.Context) (string, error) {
	scheme, vision := "light", emulation.SetEmulatedVisionDeficiencyTypeNone
	if v.Dark {
		scheme = "dark"
	}
	if v.Colourless {
		vision = emulation.SetEmulatedVisionDeficiencyTypeAchromatopsia
	}
	err := chromedp.Do(ctx, chromedp.EmulateViewport(v.Width, cmp.Or(v.Height, 900)))
	_, mediaErr := chromedp.Call(ctx, emulation.SetEmulatedMedia, emulation.SetEmulatedMediaParams{Features: []*emulation.MediaFeature{{Name: "prefers-color-scheme", Value: scheme}}})
	_, visionErr := chromedp.Call(ctx, emulation.SetEmulatedVisionDeficiency, emulation.SetEmulatedVisionDeficiencyParams{Type: vision})
	if err := errors.Join(err, mediaErr, visionErr, chromedp.Do(ctx, chromedp.Navigate(v.URL))); err != nil {
		return "", err
	}
	if v.Search != "" {
		if _, err := chromedp.RunResponse(ctx, chromedp.SendKeys(chromedp.CSS("input[type=search]"), v.Search+"\r")); err != nil {
			return "", err
		}
	}
	if v.Screenshot != "" {
		png, err := chromedp.Run(ctx, chromedp.FullScreenshot(100))
		if err != nil {
			return "", err
		}
		if err := os.WriteFile(v.Screenshot, png, 0o644); err != nil {
			return "", err
		}
	}
	return chromedp.Run(ctx, chromedp.Evaluate[string](v.Script))
}
