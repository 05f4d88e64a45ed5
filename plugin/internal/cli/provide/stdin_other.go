//go:build !linux

package provide

import "os"

// bytesInPipe is the pipe's size on macOS and the BSDs. Windows does not tell.
func bytesInPipe(_ *os.File, info os.FileInfo) int64 { return info.Size() }
