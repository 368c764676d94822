//go:build linux

package power

import (
	"errors"
	"io/fs"
	"math/bits"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"golang.org/x/sys/unix"

	"databelt.dev/databelt/internal/testkit/testenv"
)

// disk is ext4 on a loop device. Its image holds what the file system has written to the
// device, and nothing that is only in the page cache.
type disk struct {
	// folder is where it is mounted.
	folder string
	// copiesRedone counts the times that the kernel wrote to the image while it was being copied.
	copiesRedone int

	t *testing.T
	// spare takes the copy at the next cut.
	image, spare image
}

func newDisk(t *testing.T, size int) *disk {
	needRoot(t)
	d := &disk{t: t, folder: t.TempDir(), image: newImage(t, size), spare: newImage(t, size)}
	t.Cleanup(func() { _ = unix.Unmount(d.folder, unix.MNT_DETACH) })
	// These are the settings of a large disk. Left to itself, mkfs gives a small one blocks of 1 KiB.
	d.runOnImage("mkfs.ext4", "-q", "-b", "4096", "-E", "lazy_itable_init=0,lazy_journal_init=0")
	d.mount()
	return d
}

func (d *disk) runOnImage(program string, arguments ...string) {
	command := exec.Command(testenv.Program(d.t, program), append(arguments, "/proc/self/fd/3")...)
	command.ExtraFiles = []*os.File{d.image.file}
	if output, err := command.CombinedOutput(); err != nil {
		d.t.Fatalf("%s: %v\n%s", program, err, output)
	}
}

func (d *disk) mount() {
	device, err := d.image.attach()
	must(d.t, err)
	// From here on only the mount holds the device.
	defer func() { _ = device.Close() }()
	// By default ext4 makes up for a sync that is missing before a rename. Other file systems do not.
	must(d.t, os.NewSyscallError("mount", unix.Mount(device.Name(), d.folder, "ext4", 0, "noauto_da_alloc")))
}

// cut replaces the disk with what would be on it if the power failed now. Stop its writers first.
func (d *disk) cut() {
	// The kernel may write at any time, and a copy made meanwhile mixes two states of the disk. A pass
	// that finds nothing to change shows that the copy is what the disk held between the last two passes.
	d.image.copyTo(d.spare)
	for d.image.copyTo(d.spare) {
		d.copiesRedone++
	}
	// Another test's child holds this test's open files for a moment, until it runs its program.
	testenv.Eventually(d.t, func() error { return unix.Unmount(d.folder, 0) })
	d.image, d.spare = d.spare, d.image
	// After any true power cut, replaying the journal leaves a sound file system.
	d.runOnImage("e2fsck", "-p", "-E", "journal_only")
	d.runOnImage("e2fsck", "-f", "-n")
	d.mount()
}

// writeBackSome does a part of what the kernel would have done in its own time. Without it, a cut would
// always lose all that was not synced, and a store that depends on the order of such writes would pass.
func (d *disk) writeBackSome(random *rand.Rand) {
	// Without the commit, the cut comes while the writes are under way.
	commit := random.IntN(2) == 0
	flags := unix.SYNC_FILE_RANGE_WRITE
	if commit {
		flags = unix.SYNC_FILE_RANGE_WRITE_AND_WAIT
		defer d.commitJournal()
	}
	must(d.t, filepath.WalkDir(d.folder, func(path string, entry fs.DirEntry, err error) error {
		if err != nil || !entry.Type().IsRegular() || random.IntN(2) == 0 {
			return err
		}
		return writeBackStart(path, flags, random)
	}))
}

// commitJournal writes every name and size that has changed so far, as ext4 does every five seconds.
func (d *disk) commitJournal() {
	file, err := os.CreateTemp(d.folder, "journal")
	must(d.t, err)
	must(d.t, errors.Join(file.Sync(), file.Close(), os.Remove(file.Name())))
}

// writeBackStart writes a file up to some place, which is often near its end.
func writeBackStart(path string, flags int, random *rand.Rand) error {
	file, err := os.Open(path)
	if err != nil {
		return err
	}
	defer func() { _ = file.Close() }()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	left := random.Int64N(1 << random.IntN(1+bits.Len64(uint64(info.Size()))))
	if left >= info.Size() {
		return nil
	}
	return unix.SyncFileRange(int(file.Fd()), 0, info.Size()-left, flags)
}

func TestACutKeepsOnlyWhatWasSynced(t *testing.T) {
	d := newDisk(t, 16<<20)
	path := filepath.Join(d.folder, "file")
	file, err := os.Create(path)
	must(t, err)
	_, first := file.WriteString("synced")
	synced := file.Sync()
	_, second := file.WriteString(", and not")
	must(t, errors.Join(first, synced, second, file.Close()))
	d.cut()
	if got, err := os.ReadFile(path); string(got) != "synced" {
		t.Errorf("the file holds %q, error %v", got, err)
	}
}
