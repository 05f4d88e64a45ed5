package kubocompat

import (
	"os"
	"path/filepath"

	"github.com/ipfs/boxo/files"
	cmds "github.com/ipfs/go-ipfs-cmds"

	"herald/internal/configfile"
)

// FollowLink is a PreRun, so runs in the client: a request never names a file
// of the daemon's. Kubo's parser passes a link, such as the shell's <(...), as
// its target's name, and drops the path, which only the command line still has.
func FollowLink(req *cmds.Request, _ cmds.Environment) error {
	if req.Files == nil {
		return nil
	}
	entries := req.Files.Entries()
	if !entries.Next() {
		return entries.Err()
	}
	link := files.ToSymlink(entries.Node())
	if link == nil {
		return nil
	}
	for _, arg := range os.Args[1:] {
		if target, err := os.Readlink(arg); err == nil && target == link.Target && filepath.Base(arg) == entries.Name() {
			text, err := configfile.Read(arg)
			req.Files = OneFile(text)
			return err
		}
	}
	return nil
}

// OneFile is the file argument of a request that carries text.
func OneFile(text []byte) files.Directory {
	return files.NewMapDirectory(map[string]files.Node{"config": files.NewBytesFile(text)})
}
