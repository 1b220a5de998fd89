/* An image's contents under the name of its file: a layer over the export that qemu-nbd serves. */
#pragma once

#include "transports/device/device.h"

/* Takes its own reference to @export. If the image @is_new, it reads as zeros, and zeros are not
 * sent to where nothing has been written: most formats would take up room for them. NULL when out
 * of memory. */
struct device *image_layer_new(struct device *export, const char *path, bool is_new);
