// Package configfile reads and replaces a repo's config file.
package configfile

import (
	"errors"
	"io/fs"
	"os"
	"path/filepath"

	"github.com/facebookgo/atomicfile"

	"herald/internal/jsondoc"
)

// Read returns a file's text, up to just past the size that can be parsed.
func Read(path string) ([]byte, error) {
	file, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	defer func() { _ = file.Close() }()
	return jsondoc.ReadAll(file)
}

// Replace gives an existing file a new text, all or nothing. The file keeps its
// mode, and a symbolic link stays one.
func Replace(path string, text []byte) error {
	path, err := filepath.EvalSymlinks(path)
	if err != nil {
		return err
	}
	info, err := os.Stat(path)
	if err != nil {
		return err
	}
	return Write(path, text, info.Mode().Perm())
}

// Write creates or replaces a file, all or nothing.
func Write(path string, text []byte, mode fs.FileMode) error {
	file, err := atomicfile.New(path, mode)
	if err != nil {
		return err
	}
	if _, err = file.Write(text); err == nil {
		err = file.Sync()
	}
	if err != nil {
		return errors.Join(err, file.Abort())
	}
	if err := file.Close(); err != nil {
		_ = os.Remove(file.Name()) // it holds the private key
		return err
	}
	return nil
}
