package commands

import (
	"fmt"
	"io"
	"strings"

	"github.com/ipfs/boxo/files"
	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core/commands/cmdenv"

	"github.com/skipstone-net/skipstone/internal/protocol/records"
)

// A fileBound is the limit on the one file that a command takes.
type fileBound struct {
	what   string
	limit  int
	remedy string
}

// read returns the request's file, or refuses it without reading past the limit.
func (b fileBound) read(req *cmds.Request) ([]byte, error) {
	file, err := cmdenv.GetFileArg(req.Files.Entries())
	if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(io.LimitReader(file, int64(b.limit)+1))
	if len(data) > b.limit {
		// The file stays open: to close a part of an HTTP request is to read it to its end.
		return nil, fmt.Errorf("the %s is over the limit of %d bytes: %s", b.what, b.limit, b.remedy)
	}
	_ = file.Close()
	return data, err
}

// check reads the file, and leaves it in the request. As a command's PreRun, it keeps the
// client from sending what the daemon would refuse.
func (b fileBound) check(req *cmds.Request, _ cmds.Environment) error {
	data, err := b.read(req)
	req.Files = files.NewMapDirectory(map[string]files.Node{b.what: files.NewBytesFile(data)})
	return err
}

// boundRecordFiles limits those of Kubo's commands that take a record, which read all of any file.
func boundRecordFiles(root *cmds.Command) {
	bound := fileBound{"record", records.MaxValue, "give a file with one IPNS record, as `ipfs name get` writes it"}
	check := func(req *cmds.Request, env cmds.Environment) error {
		if !hasProfile(env) {
			return nil
		}
		return bound.check(req, env)
	}
	for _, path := range []string{"routing put", "name put", "name inspect"} {
		c, err := root.Get(strings.Fields(path))
		if err != nil {
			continue
		}
		c.PreRun = check // they have none
		checkFirst(c, check)
	}
}

func hasProfile(env cmds.Environment) bool {
	root, err := cmdenv.GetConfigRoot(env)
	if err == nil {
		_, err = profiledConfig(root)
	}
	return err == nil
}
