package migrations

import (
	"bytes"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"herald/internal/configfile"
	"herald/internal/jsondoc"
)

// Backups stand beside the config, numbered from 1. They hold the private key.
const (
	backupInfix  = "-pre-routing-migrate-"
	revertSuffix = "-pre-routing-revert"
	backupMode   = 0o600
)

// migratedSections are all that a rewrite can touch.
var migratedSections = []string{"Routing", "Provide", "Provider", "Reprovider"}

// Write replaces the file from which the config was read, all or nothing, and
// returns the path of the backup. With no changes it does nothing.
func (c *ConfigRewrite) Write(path string) (backup string, err error) {
	if len(c.Changes) == 0 {
		return "", nil
	}
	newest, err := newestBackup(path)
	if err != nil {
		return "", err
	}
	backup = backupPath(path, newest+1)
	if err := configfile.Write(backup, c.original, backupMode); err != nil {
		return "", fmt.Errorf("backing up the config: %w", err)
	}
	current, err := configfile.Read(path)
	if err == nil && !bytes.Equal(current, c.original) {
		err = errors.New("the config changed meanwhile; run the command again")
	}
	if err == nil {
		err = configfile.Replace(path, c.Text())
	}
	if err != nil {
		return "", errors.Join(err, os.Remove(backup))
	}
	return backup, nil
}

// RevertConfig undoes the last Write that is not yet undone. It returns the
// backup that it used up, and where it saved the config that it replaced. Later
// changes to other sections stay, such as a rotated identity.
func RevertConfig(path string) (used, saved string, err error) {
	newest, err := newestBackup(path)
	if err != nil {
		return "", "", err
	}
	if newest == 0 {
		return "", "", fmt.Errorf("nothing to revert: there is no backup %s", backupPath(path, 1))
	}
	used, saved = backupPath(path, newest), path+revertSuffix
	backup, err := configfile.Read(used)
	if err != nil {
		return "", "", err
	}
	current, err := configfile.Read(path)
	if err != nil {
		return "", "", err
	}
	restored, err := restore(backup, current)
	if err != nil {
		return "", "", fmt.Errorf("%s: %w", used, err)
	}
	// Earlier reverts keep their copies: each may hold edits that exist nowhere else.
	for n := 2; exists(saved); n++ {
		saved = fmt.Sprintf("%s%s-%d", path, revertSuffix, n)
	}
	if err := configfile.Write(saved, current, backupMode); err != nil {
		return "", "", err
	}
	if err := configfile.Replace(path, restored); err != nil {
		return "", "", err
	}
	return used, saved, os.Remove(used)
}

// restore returns the backup byte for byte, unless that would undo other work.
func restore(backup, current []byte) ([]byte, error) {
	old, err := jsondoc.Strict(backup)
	if err != nil || !old.Is(jsondoc.Object) {
		return nil, errors.New("the backup is damaged")
	}
	now, _ := jsondoc.Parse(current)
	if !now.Is(jsondoc.Object) {
		return backup, nil
	}
	changedElsewhere := false
	for _, m := range append(old.Clone().Members, now.Members...) {
		changedElsewhere = changedElsewhere || !containsFold(migratedSections, m.Key) && !old.Get(m.Key).Equal(now.Get(m.Key))
	}
	if !changedElsewhere {
		return backup, nil
	}
	for _, name := range migratedSections {
		if section := old.Get(name); section != nil {
			now.Set(name, section)
		} else {
			now.Delete(name)
		}
	}
	return now.Indented(), nil
}

func exists(path string) bool {
	_, err := os.Lstat(path)
	return err == nil
}

func backupPath(path string, number int) string { return path + backupInfix + strconv.Itoa(number) }

// newestBackup is 0 if there is none.
func newestBackup(path string) (newest int, err error) {
	entries, err := os.ReadDir(filepath.Dir(path))
	for _, entry := range entries {
		if digits, found := strings.CutPrefix(entry.Name(), filepath.Base(path)+backupInfix); found {
			number, _ := strconv.Atoi(digits)
			newest = max(newest, number)
		}
	}
	return newest, err
}
