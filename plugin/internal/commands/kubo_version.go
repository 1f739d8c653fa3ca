package commands

import (
	"fmt"
	"io"

	cmds "github.com/ipfs/go-ipfs-cmds"
	kubo "github.com/ipfs/kubo"
	kubocommands "github.com/ipfs/kubo/core/commands"

	"github.com/skipstone-net/skipstone/internal/base/version"
)

// addVersionLine ends the text of `ipfs version --all` with our version. The other
// forms stay Kubo's own, since scripts and clients parse them.
func addVersionLine() {
	encoders := kubocommands.VersionCmd.Encoders
	stock := encoders[cmds.Text]
	encoders[cmds.Text] = cmds.MakeTypedEncoder(func(req *cmds.Request, w io.Writer, info *kubo.VersionInfo) error {
		if err := stock(req)(w).Encode(info); err != nil || req.Options["all"] != true {
			return err
		}
		_, err := fmt.Fprintf(w, "Skipstone version: %s\n", version.String())
		return err
	})
}
