package middleware

import (
	"errors"

	"github.com/ipfs/boxo/files"
	cmds "github.com/ipfs/go-ipfs-cmds"
	"github.com/ipfs/kubo/core/commands/cmdenv"

	"herald/internal/jsondoc"
)

// ReadFileArgument returns the config that came in the request's body.
func ReadFileArgument(req *cmds.Request) ([]byte, error) {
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
