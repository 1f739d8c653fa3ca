// Package archive has only tests, which put an archive's blocks through a publisher's and an
// owner's stores on disk. `make soak` runs them at full size.
package archive
