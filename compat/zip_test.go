package compat

import (
	"archive/zip"
	"errors"
	"os"
	"strings"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

func zipOf(t *testing.T, dir string) string {
	var archive strings.Builder
	w := zip.NewWriter(&archive)
	rig.Check(t, errors.Join(w.AddFS(os.DirFS(dir)), w.Close()))
	return archive.String()
}

func unzip(t *testing.T, archive, dir string) {
	r, err := zip.NewReader(strings.NewReader(archive), int64(len(archive)))
	rig.Check(t, err)
	rig.Check(t, os.CopyFS(dir, r))
}
