//go:build !linux

package main

import (
	"context"
	"os"
)

// awaitRead cannot tell here what is left in a pipe.
func awaitRead(context.Context, *os.File) error { return nil }
