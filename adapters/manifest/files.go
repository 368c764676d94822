package manifest

import (
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"

	"databelt.dev/databelt/internal/units"
)

// maxBytes is the limit for all files together.
const maxBytes = 32 << 20

var errTooLarge = fmt.Errorf("the manifests together are larger than the limit of %s", units.FormatSize(maxBytes))

type file struct {
	path string
	info fs.FileInfo
	data []byte
}

func readPaths(paths []string) ([]file, error) {
	files, err := listFiles(paths)
	if err != nil {
		return nil, err
	}
	return files, readFiles(files)
}

// listFiles returns the files that paths name, each once, without their data.
func listFiles(paths []string) ([]file, error) {
	if len(paths) == 0 {
		return nil, errors.New("no manifest file or folder was given")
	}
	var files []file
	var errs []error
	for _, path := range paths {
		found, err := listPath(path)
		files, errs = append(files, found...), append(errs, err)
	}
	listed := map[string]bool{}
	return slices.DeleteFunc(files, func(f file) bool {
		absolute, err := filepath.Abs(f.path)
		repeated := err == nil && listed[absolute]
		listed[absolute] = true
		return repeated
	}), errors.Join(errs...)
}

func listPath(path string) ([]file, error) {
	info, err := os.Stat(path)
	switch {
	case path == "":
		return nil, errors.New("the name of a manifest file or folder is empty")
	case err != nil && path == "-":
		return nil, errors.New("- does not stand for standard input here; name a manifest file or folder")
	case err != nil:
		return nil, fileError(path, err)
	}
	if !info.IsDir() {
		return []file{{path: path, info: info}}, nil
	}
	entries, err := os.ReadDir(path)
	if err != nil {
		return nil, fileError(path, err)
	}
	var files []file
	var errs []error
	for _, entry := range entries {
		if !isManifestName(entry.Name()) {
			continue
		}
		name := filepath.Join(path, entry.Name())
		// Stat follows links, of which a mounted ConfigMap is made.
		if info, err := os.Stat(name); err != nil {
			errs = append(errs, fileError(name, err))
		} else if info.Mode().IsRegular() {
			files = append(files, file{path: name, info: info})
		}
	}
	return files, errors.Join(errs...)
}

// statFiles describes those of the files that exist.
func statFiles(paths []string) (files []file) {
	for _, path := range paths {
		if info, err := os.Stat(path); err == nil {
			files = append(files, file{path: path, info: info})
		}
	}
	return files
}

// isManifestName leaves out hidden files, which editors and ConfigMap volumes
// keep beside the real ones, and Kustomize's own file, which needs no kind.
func isManifestName(name string) bool {
	name = strings.ToLower(name)
	return slices.Contains([]string{".yaml", ".yml", ".json"}, filepath.Ext(name)) &&
		!strings.HasPrefix(name, ".") && !strings.HasPrefix(name, "kustomization.")
}

// readFiles fills in the data.
func readFiles(files []file) error {
	room := int64(maxBytes)
	for _, f := range files {
		if room -= f.info.Size(); room < 0 {
			return fileError(f.path, errTooLarge)
		}
	}
	// A pipe has no size, and a file may have grown, so count again.
	room = maxBytes
	var errs []error
	for i := range files {
		f := &files[i]
		var err error
		if f.data, err = readAtMost(f.path, room+1); err != nil {
			errs = append(errs, fileError(f.path, err))
		}
		if room -= int64(len(f.data)); room < 0 {
			return fileError(f.path, errTooLarge)
		}
	}
	return errors.Join(errs...)
}

func readAtMost(path string, limit int64) ([]byte, error) {
	f, err := os.Open(path)
	if err != nil {
		return nil, err
	}
	data, err := io.ReadAll(io.LimitReader(f, limit))
	return data, errors.Join(err, f.Close())
}

func fileError(path string, err error) error {
	var pathErr *fs.PathError
	if errors.As(err, &pathErr) {
		err = pathErr.Err
	}
	return fmt.Errorf("%s: %w", shown(path), err)
}
