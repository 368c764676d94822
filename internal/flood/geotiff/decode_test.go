package geotiff

import (
	"bytes"
	"compress/zlib"
	"encoding/binary"
	"fmt"
	"math"
	"math/rand/v2"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"databelt.dev/databelt/internal/flood/geo"
	"databelt.dev/databelt/internal/testkit/testenv"
)

// The size is no multiple of a tile's or a strip's.
var testGrid = geo.Grid{Width: 70, Height: 45, EPSG: 4326, Transform: [6]float64{16, 0.001, 0, 48, 0, -0.001}}

type tags = map[uint16]tagValues

func text(s string) tagValues {
	values := tagValues{kind: typeASCII}
	for _, c := range s + "\x00" {
		values.values = append(values.values, float64(c))
	}
	return values
}

// build returns a file of the samples with some tags changed, or removed if they have no values.
func build(order binary.AppendByteOrder, samples []float32, changes tags) []byte {
	var data []byte
	for _, sample := range samples {
		data = order.AppendUint32(data, math.Float32bits(sample))
	}
	all := plainTags(testGrid, len(data))
	for tag, values := range changes {
		if all[tag] = values; values.values == nil {
			delete(all, tag)
		}
	}
	return assemble(order, all, data)
}

func randomSamples(bands int) []float32 {
	random, samples := rand.New(rand.NewPCG(1, 1)), make([]float32, bands*testGrid.Width*testGrid.Height)
	for i := range samples {
		samples[i] = -30 * random.Float32()
	}
	return samples
}

// georeference adds to a file what tiffcp drops, by pointing it at a new directory.
func georeference(t *testing.T, file []byte) []byte {
	t.Helper()
	d, err := readDirectory(file)
	if err != nil {
		t.Fatal(err)
	}
	all := plainTags(testGrid, 0)
	delete(all, tagStripOffsets)
	delete(all, tagStripSizes)
	for tag, f := range d.fields {
		values := tagValues{kind: typeLong}
		for i := range f.count {
			values.values = append(values.values, f.float(i))
		}
		all[tag] = values
	}
	return assemble(d.order.(binary.AppendByteOrder), all, slices.Clone(file[headerSize:]))
}

func tiffcp(t *testing.T, file []byte, options string) []byte {
	t.Helper()
	folder := t.TempDir()
	in, out := filepath.Join(folder, "in.tif"), filepath.Join(folder, "out.tif")
	if err := os.WriteFile(in, file, 0o600); err != nil {
		t.Fatal(err)
	}
	if output, err := exec.Command(testenv.Program(t, "tiffcp"), append(strings.Fields(options), in, out)...).CombinedOutput(); err != nil {
		t.Fatalf("tiffcp %s: %v: %s", options, err, output)
	}
	converted, err := os.ReadFile(out)
	if err != nil {
		t.Fatal(err)
	}
	return converted
}

// libtiff writes the files, so that no mistake can be made on both sides.
func TestDecodeReadsWhatLibtiffWrites(t *testing.T) {
	both := randomSamples(2)
	var first, second []float32
	for pair := range slices.Chunk(both, 2) {
		first, second = append(first, pair[0]), append(second, pair[1])
	}
	const strips, tiles = "-s -r 7", "-t -w 32 -l 16"
	plane := float64(4 * len(first))
	chunky := build(binary.LittleEndian, both, tags{tagBands: shorts(2), tagBits: shorts(32, 32)})
	planar := build(binary.LittleEndian, slices.Concat(first, second), tags{
		tagBands: shorts(2), tagBits: shorts(32, 32), tagPlanar: shorts(planarSeparate),
		tagStripOffsets: longs(headerSize, headerSize+plane), tagStripSizes: longs(plane, plane),
	})
	// tiffcp garbles planar tiles of float32. They are laid out like one band's,
	// and the Sentinel-1 chips are real examples.
	for _, source := range []struct {
		name, chunks string
		file         []byte
		band         int
	}{
		{"chunky", strips, chunky, 0}, {"chunky", tiles, chunky, 1}, {"planar", strips, planar, 0}, {"planar", strips, planar, 1},
		{"one band", tiles, build(binary.LittleEndian, first, nil), 0},
	} {
		for _, compression := range []string{"none", "lzw", "lzw:2", "lzw:3", "zip", "zip:2", "zip:3"} {
			for _, order := range []string{"-L", "-B", "-L -8"} {
				options := fmt.Sprintf("-c %s %s %s", compression, source.chunks, order)
				file, want := tiffcp(t, source.file, options), [][]float32{first, second}[source.band]
				// libtiff 4.5 swaps these samples once too often as it writes, so
				// the truth is what it reads back.
				if order == "-B" && strings.HasSuffix(compression, ":3") {
					plain, err := Decode(georeference(t, tiffcp(t, file, "-c none -s -L")), source.band)
					if err != nil {
						t.Fatal(err)
					}
					want = plain.Samples
				}
				raster, err := Decode(georeference(t, file), source.band)
				if err != nil || !slices.EqualFunc(raster.Samples, want, func(a, b float32) bool { return math.Float32bits(a) == math.Float32bits(b) }) {
					t.Errorf("%s, %s: wrong samples, error %v", source.name, options, err)
				}
			}
		}
	}
}

func TestEncodeRoundTrips(t *testing.T) {
	for _, grid := range []geo.Grid{testGrid, {Width: 70, Height: 45, EPSG: 32733, Transform: [6]float64{4e5, 10, 0, 8e6, 0, -10}}} {
		want := &Raster{Grid: grid, Samples: randomSamples(1)}
		if got, err := Decode(Encode(grid, want.Samples), 0); err != nil || got.Grid != grid || !slices.Equal(got.Samples, want.Samples) {
			t.Errorf("EPSG:%d did not come back: error %v", grid.EPSG, err)
		}
	}
}

func TestNoDataBecomesNaN(t *testing.T) {
	samples := randomSamples(1)
	samples[3] = -math.MaxFloat32
	raster, err := Decode(build(binary.BigEndian, samples, tags{
		tagNoData: text("-3.4028234663852886e+38"), tagRowsPerStrip: longs(44),
		tagStripOffsets: longs(headerSize, 0), tagStripSizes: longs(4*70*44, 0),
	}), 0)
	if err != nil {
		t.Fatal(err)
	}
	for i, sample := range raster.Samples {
		if missing := i == 3 || i >= 70*44; missing != math.IsNaN(float64(sample)) {
			t.Fatalf("sample %d is %v", i, sample)
		}
	}
}

func TestATiePointMayBeAPixelsCentre(t *testing.T) {
	raster, err := Decode(build(binary.LittleEndian, randomSamples(1), tags{
		tagTransformation: {}, tagPixelScale: doubles(0.5, 0.25, 0), tagTiePoints: doubles(2, 4, 0, 16, 48, 0),
		tagGeoKeys: shorts(1, 1, 0, 2, keyRasterType, 0, 1, pixelIsPoint, keyGeographic, 0, 1, 4326),
	}), 0)
	if err != nil || raster.Point(2.5, 4.5) != (geo.Point{Latitude: 48, Longitude: 16}) {
		t.Errorf("got %+v, error %v", raster, err)
	}
}

func deflated() []byte {
	var data bytes.Buffer
	w, _ := zlib.NewWriterLevel(&data, zlib.NoCompression)
	_, _ = w.Write(make([]byte, 4*70*45))
	_ = w.Close()
	all := plainTags(testGrid, data.Len())
	all[tagCompression] = shorts(compressionDeflate)
	return assemble(binary.LittleEndian, all, data.Bytes())
}

func TestRefusalsNameTheirCause(t *testing.T) {
	changed := func(changes tags) []byte { return build(binary.LittleEndian, randomSamples(1), changes) }
	flipped := deflated()
	flipped[100]++
	for want, file := range map[string][]byte{
		"is empty":                nil,
		"not a TIFF":              []byte("\x89PNG\r\n"),
		"cut short":               changed(nil)[:900],
		"limit is":                changed(tags{tagWidth: longs(4e9), tagHeight: longs(4e9)}),
		"no width":                changed(tags{tagWidth: {}}),
		"does not suit":           changed(tags{tagTileWidth: longs(2e9), tagTileHeight: longs(16)}),
		"needs 45 strips":         changed(tags{tagRowsPerStrip: longs(1)}),
		"strips overlap":          changed(tags{tagRowsPerStrip: longs(44), tagStripOffsets: longs(8, 8), tagStripSizes: longs(12000, 12000)}),
		"ZSTD":                    changed(tags{tagCompression: shorts(50000)}),
		"60000 bands":             changed(tags{tagBands: shorts(60000)}),
		"complex":                 changed(tags{tagSampleFormat: shorts(6)}),
		"16-bit":                  changed(tags{tagBits: shorts(16)}),
		"predictor 9":             changed(tags{tagCompression: shorts(compressionLZW), tagPredictor: shorts(9)}),
		"strip 1 of 1 is damaged": changed(tags{tagCompression: shorts(compressionDeflate)}),
		"checksum":                flipped,
		"no georeferencing":       changed(tags{tagTransformation: {}}),
		"ground control points":   changed(tags{tagTransformation: {}, tagTiePoints: doubles(make([]float64, 24)...)}),
		"no EPSG code":            changed(tags{tagGeoKeys: {}}),
		"EPSG:3035":               changed(tags{tagGeoKeys: shorts(1, 1, 0, 1, keyProjected, 0, 1, 3035)}),
		"off the Earth":           changed(tags{tagPixelScale: doubles(10, 10), tagTiePoints: doubles(0, 0, 0, 4e5, 5e6, 0)}),
		`nodata value "x"`:        changed(tags{tagNoData: text("x")}),
	} {
		if _, err := Decode(file, 0); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got error %v, want one with %q", err, want)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for _, compression := range []float64{compressionNone, compressionLZW, compressionDeflate} {
		f.Add(build(binary.BigEndian, make([]float32, 8), tags{
			tagWidth: longs(2), tagHeight: longs(2), tagBands: shorts(2), tagCompression: shorts(compression), tagPredictor: shorts(predictorFloat),
		}))
	}
	f.Fuzz(func(t *testing.T, file []byte) {
		if raster, err := Decode(file, 0); err == nil && (len(raster.Samples) != raster.Width*raster.Height || raster.Validate() != nil) {
			t.Errorf("%d samples on the grid %+v", len(raster.Samples), raster.Grid)
		}
	})
}
