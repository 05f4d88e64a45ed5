package commands

import (
	"errors"
	"os"
	"path/filepath"

	"github.com/ipfs/boxo/files"
	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core/commands/cmdenv"

	"herald/internal/configfile"
	"herald/internal/jsondoc"
)

func readFileArgument(req *cmds.Request) ([]byte, error) {
	if req.Files == nil {
		return nil, errors.New("expected a file argument")
	}
	file, err := cmdenv.GetFileArg(req.Files.Entries())
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	if files.ToSymlink(file) != nil {
		return nil, errors.New("the file is a symbolic link; name its target")
	}
	return jsondoc.ReadAll(file)
}

// followLink is a PreRun, so runs in the client: a request never names a file
// of the daemon's. Kubo's parser passes a link, such as the shell's <(...), as
// its target's name, and drops the path, which only the command line still has.
func followLink(req *cmds.Request, _ cmds.Environment) error {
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
			req.Files = oneFile(text)
			return err
		}
	}
	return nil
}

func oneFile(text []byte) files.Directory {
	return files.NewMapDirectory(map[string]files.Node{"config": files.NewBytesFile(text)})
}
