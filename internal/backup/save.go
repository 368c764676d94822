package backup

import (
	"bufio"
	"errors"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"runtime"
)

// CheckDestination refuses a path at which a backup cannot go, or would replace anything but a backup.
func CheckDestination(path string) error {
	info, err := os.Stat(path)
	if errors.Is(err, fs.ErrNotExist) {
		if _, err := os.Stat(filepath.Dir(path)); err != nil {
			return errors.New("its folder does not exist")
		}
		return nil
	} else if err != nil {
		return err
	}
	if !info.Mode().IsRegular() {
		return errors.New("it is not a regular file")
	}
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }() // It was only read.
	start, err := io.ReadAll(io.LimitReader(file, int64(len(magic))))
	if err == nil && !isStartOf(magic, string(start)) {
		return errors.New("it exists and is not a backup, so it is not replaced")
	}
	return err
}

// Save writes a backup to a file that only its owner can read. The file appears,
// or replaces an older one, only once it is verified and on the disk.
func Save(path string, from io.Reader, progress Progress) (_ Summary, err error) {
	if target, err := filepath.EvalSymlinks(path); err == nil {
		path = target
	}
	file, err := os.CreateTemp(filepath.Dir(path), filepath.Base(path)+".*.partial")
	if err != nil {
		return Summary{}, err
	}
	defer func() {
		if err != nil {
			_, _ = file.Close(), os.Remove(file.Name())
		}
	}()
	buffered := bufio.NewWriterSize(file, 256<<10)
	summary, err := Verify(io.TeeReader(from, buffered), progress)
	if err != nil {
		return summary, err
	}
	if err := errors.Join(buffered.Flush(), file.Sync(), file.Close()); err != nil {
		return summary, err
	}
	if err := os.Rename(file.Name(), path); err != nil {
		return summary, err
	}
	return summary, syncFolder(filepath.Dir(path))
}

func syncFolder(path string) error {
	if runtime.GOOS == "windows" {
		return nil // It cannot sync a folder.
	}
	folder, err := os.Open(path)
	if err != nil {
		return err
	}
	return errors.Join(folder.Sync(), folder.Close())
}
