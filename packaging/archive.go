package main

import (
	"archive/tar"
	"archive/zip"
	"compress/gzip"
	"errors"
	"io"
	"io/fs"
	"os"
	"path"
	"path/filepath"
	"time"
)

// An entry is a file of an archive. It keeps neither the builder's user nor umask.
type entry struct {
	name     string
	mode     fs.FileMode
	contents []byte
}

// writeArchive packs the files in dir under one top folder.
func writeArchive(file, top, dir string, write func(io.Writer, []entry) error) error {
	var entries []entry
	err := fs.WalkDir(os.DirFS(dir), ".", func(name string, d fs.DirEntry, err error) error {
		if err != nil || d.IsDir() {
			return err
		}
		e := entry{name: path.Join(top, name), mode: 0o644}
		if name == "ipfs" || name == "skipstone" {
			e.mode = 0o755
		}
		e.contents, err = os.ReadFile(filepath.Join(dir, name))
		entries = append(entries, e)
		return err
	})
	if err != nil {
		return err
	}
	f, err := os.Create(filepath.Join(outDir, file))
	if err != nil {
		return err
	}
	return errors.Join(write(f, entries), f.Close())
}

func writeTarGz(w io.Writer, entries []entry) error {
	compressed := gzip.NewWriter(w)
	archive, now := tar.NewWriter(compressed), time.Now().Truncate(time.Second)
	for _, e := range entries {
		if err := archive.WriteHeader(&tar.Header{Name: e.name, Mode: int64(e.mode), Size: int64(len(e.contents)), ModTime: now}); err != nil {
			return err
		}
		if _, err := archive.Write(e.contents); err != nil {
			return err
		}
	}
	return errors.Join(archive.Close(), compressed.Close())
}

func writeZip(w io.Writer, entries []entry) error {
	archive := zip.NewWriter(w)
	for _, e := range entries {
		f, err := archive.CreateHeader(&zip.FileHeader{Name: e.name, Method: zip.Deflate, Modified: time.Now()})
		if err != nil {
			return err
		}
		if _, err := f.Write(e.contents); err != nil {
			return err
		}
	}
	return archive.Close()
}
