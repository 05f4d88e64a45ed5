// Command dist builds release archives of cmd/ipfs and their checksums. It runs
// in the module's root, and passes its environment on to go.
package main

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"

	"herald/internal/version"
)

const mainPackage = "./cmd/ipfs"

func main() {
	out := flag.String("out", "dist", "`directory` for the archives")
	goTool := flag.String("go", "go", "the go `command`")
	flag.Parse()
	if err := run(*goTool, *out, flag.Args()); err != nil {
		fmt.Fprintln(os.Stderr, "dist:", err)
		os.Exit(1)
	}
}

// target is a platform, and the go command that builds for it.
type target struct{ goTool, os, arch string }

func (t target) goOutput(args ...string) ([]byte, error) {
	cmd := exec.Command(t.goTool, args...)
	cmd.Env, cmd.Stderr = append(os.Environ(), "GOOS="+t.os, "GOARCH="+t.arch), os.Stderr
	output, err := cmd.Output()
	if err != nil {
		return nil, fmt.Errorf("go %s: %w", args[0], err)
	}
	return output, nil
}

func parseTargets(goTool string, platforms []string) (targets []target, err error) {
	if len(platforms) == 0 {
		return nil, errors.New("name at least one target, such as linux/amd64")
	}
	known, err := target{goTool: goTool}.goOutput("tool", "dist", "list")
	if err != nil {
		return nil, err
	}
	for _, platform := range platforms {
		if !strings.Contains("\n"+string(known), "\n"+platform+"\n") {
			return nil, fmt.Errorf("unknown target %q: `go tool dist list` names them", platform)
		}
		system, arch, _ := strings.Cut(platform, "/")
		targets = append(targets, target{goTool, system, arch})
	}
	return targets, nil
}

func run(goTool, out string, platforms []string) error {
	targets, err := parseTargets(goTool, platforms)
	if err != nil {
		return err
	}
	if err := os.MkdirAll(out, 0o755); err != nil {
		return err
	}
	for _, t := range targets {
		archive, err := t.build(out)
		if err != nil {
			return fmt.Errorf("%s/%s: %w", t.os, t.arch, err)
		}
		fmt.Println(archive)
	}
	return writeChecksums(out)
}

const archivePrefix = "herald_v" + version.Herald + "_"

// build returns the path of the archive, which appears only when it is whole.
func (t target) build(out string) (string, error) {
	stage, err := os.MkdirTemp(out, ".stage-")
	if err != nil {
		return "", err
	}
	defer func() { _ = os.RemoveAll(stage) }()

	binary, extension, pack := "ipfs", ".tar.gz", packTar
	if t.os == "windows" {
		binary, extension, pack = "ipfs.exe", ".zip", packZip
	}
	content := filepath.Join(stage, "content")
	top := filepath.Join(content, "herald")
	if err := t.copyNotices(filepath.Join(top, "licenses")); err != nil {
		return "", err
	}
	for _, directory := range []string{"docs", "deploy"} {
		if err := os.CopyFS(filepath.Join(top, directory), os.DirFS(directory)); err != nil {
			return "", err
		}
	}
	if _, err := t.goOutput("build", "-o", filepath.Join(top, binary), mainPackage); err != nil {
		return "", err
	}

	var archive bytes.Buffer
	if err := pack(&archive, os.DirFS(content)); err != nil {
		return "", err
	}
	name := archivePrefix + t.os + "-" + t.arch + extension
	if err := os.WriteFile(filepath.Join(stage, name), archive.Bytes(), 0o644); err != nil {
		return "", err
	}
	return filepath.Join(out, name), os.Rename(filepath.Join(stage, name), filepath.Join(out, name))
}

// writeChecksums covers every archive of this version, so targets can be built one by one.
func writeChecksums(out string) error {
	entries, err := os.ReadDir(out)
	if err != nil {
		return err
	}
	var sums []byte
	for _, entry := range entries {
		if !strings.HasPrefix(entry.Name(), archivePrefix) {
			continue
		}
		archive, err := os.ReadFile(filepath.Join(out, entry.Name()))
		if err != nil {
			return err
		}
		sums = fmt.Appendf(sums, "%x  %s\n", sha256.Sum256(archive), entry.Name())
	}
	return os.WriteFile(filepath.Join(out, "SHA256SUMS"), sums, 0o644)
}
