package provide

import (
	"os"

	"golang.org/x/sys/unix"
)

// bytesInPipe does not consume them.
func bytesInPipe(pipe *os.File, _ os.FileInfo) int64 {
	count, _ := unix.IoctlGetInt(int(pipe.Fd()), unix.TIOCINQ)
	return int64(count)
}
