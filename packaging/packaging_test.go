package main

import (
	"archive/zip"
	"bytes"
	"fmt"
	"io/fs"
	"testing"

	"github.com/skipstone-net/skipstone/internal/lab/rig"
)

func TestPlatformsAreListedAsPeopleType(t *testing.T) {
	for list, want := range map[string][]platform{
		"":                                       {native},
		"windows/amd64, linux/arm64 linux/arm64": {"linux/arm64", "windows/amd64"},
	} {
		rig.Equal(t, list, fmt.Sprint(rig.Must(parsePlatforms(list))), fmt.Sprint(want))
	}
	rig.Equal(t, "all", len(rig.Must(parsePlatforms("all"))), 6)
	_, err := parsePlatforms("macos")
	rig.Contains(t, fmt.Sprint(err), `"macos"`, "darwin/arm64")
}

func TestVersionsForDpkg(t *testing.T) {
	for version, want := range map[string]string{
		"devel": "0.0.0~0.devel",
		"v0.0.0-20261221075511-edbd4f400000+dirty": "0.0.0~20261221075511.edbd4f400000+dirty",
		"v1.2.0-rc.1": "1.2.0~rc.1",
		"v1.2.0":      "1.2.0",
	} {
		rig.Equal(t, version, debVersion(version), want)
	}
}

// Nothing else opens the archive for Windows.
func TestAZipOpens(t *testing.T) {
	var archive bytes.Buffer
	rig.Check(t, writeZip(&archive, []entry{{name: "top/ipfs.exe", contents: []byte("MZ")}}))
	r := rig.Must(zip.NewReader(bytes.NewReader(archive.Bytes()), int64(archive.Len())))
	rig.Equal(t, "contents", string(rig.Must(fs.ReadFile(r, "top/ipfs.exe"))), "MZ")
}
